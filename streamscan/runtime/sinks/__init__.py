"""Delivers committed alerts to files and other services."""
