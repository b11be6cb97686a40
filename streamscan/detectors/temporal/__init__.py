"""`burst` and `gap`, which watch each series on its own."""
