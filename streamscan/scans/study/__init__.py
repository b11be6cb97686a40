"""SaTScan's analyses, which learn nothing: they compare each cylinder with the rest of a study period."""
