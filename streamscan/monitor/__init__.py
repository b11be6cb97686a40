"""The deterministic core: records in, alerts out, with no I/O and no clock."""
