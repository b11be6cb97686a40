"""A folder for each family of detectors, with its settings, models and state. `base.py` is their protocol."""
