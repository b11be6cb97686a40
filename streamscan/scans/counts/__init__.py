"""Searches for clusters of counts: circles, subsets and connected sets, over one or several streams."""
