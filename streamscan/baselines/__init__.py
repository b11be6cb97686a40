"""What to expect of every series: its mean, its dispersion and its tails. `base.py` is the protocol."""
