"""Proposes the settings of a monitor from its feed alone."""
