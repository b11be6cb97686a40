"""The drivers that do I/O: replay and the daemon, with their sources, stores and sinks."""
