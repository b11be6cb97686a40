"""`subgroup` and `topic`, which scan case-level records: their settings, and their history of cases and words."""
