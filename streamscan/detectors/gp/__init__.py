"""What the Gaussian-process detectors, `gpss` and `gpns`, share."""
