"""Drives a monitor from a live source, whatever the source and the store are."""
