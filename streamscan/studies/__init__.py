"""One-off analyses of a feed."""
