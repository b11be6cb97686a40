"""The daemon without a broker: followed files and standard input, with state in SQLite."""
