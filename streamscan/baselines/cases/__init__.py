"""What to expect of case-level records: their mix of attribute values, and their words."""
