"""Bytes and files to record batches."""
