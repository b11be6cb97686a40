"""The scans over case-level records: MD-Scan, and the topics that the semantic scan feeds to it."""
