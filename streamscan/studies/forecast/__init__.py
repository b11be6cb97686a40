"""CityScan: next period's risk at each place, from emerging clusters of leading indicators."""
