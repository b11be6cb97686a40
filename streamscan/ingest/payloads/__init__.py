"""Turns Kafka messages of each `format.message` into rows."""
