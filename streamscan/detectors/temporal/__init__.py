"""What the detectors that watch each series on its own have in common."""
