"""`gpss` and `gpns`: their settings, their Gaussian process and its fits. The searches are in `scans/gp`."""
