"""A Gaussian process over the normal scores of places and recent slices: its fit and its posterior."""
