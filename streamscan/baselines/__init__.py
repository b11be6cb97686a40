"""What to expect: levels, seasons, dispersion and the Gaussian process."""
