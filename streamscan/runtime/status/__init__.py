"""What the daemon shows of itself: health, metrics, the live page and logs."""
