"""The expectation model for real-valued measurements: a level, additive seasons and a scale for each cell."""
