"""`circle`, `subset` and `graph`, which scan counts at places: their settings, and SaTScan's baselines."""
