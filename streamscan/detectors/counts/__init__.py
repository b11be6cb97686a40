"""What the circle, subset and graph detectors share."""
