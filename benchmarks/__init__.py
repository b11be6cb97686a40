"""Benchmarks. Each module's docstring states its method, and its `measure()` returns the rows of a table."""
