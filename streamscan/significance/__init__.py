"""From a score to a p-value and an alarm threshold."""
