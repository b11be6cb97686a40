"""Files and data frames to chunks of named columns."""
