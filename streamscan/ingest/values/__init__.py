"""Cells to times, numbers and labels. Each reader has a plain path per value and a fast path per column."""
