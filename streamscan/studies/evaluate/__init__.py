"""Plants incidents in a feed's own history, and measures how each detector does."""
