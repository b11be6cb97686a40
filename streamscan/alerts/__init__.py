"""The alert type, and the step from detections to incidents."""
