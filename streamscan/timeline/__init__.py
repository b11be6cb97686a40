"""Event time in slices, and the series and places that records fall into."""
