"""The daemon on Kafka: its consumer groups assign the work, and its transactions commit it."""
