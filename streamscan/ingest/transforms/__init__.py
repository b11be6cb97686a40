"""Changes to the rows of a feed, between decoding them and reading them as records."""
