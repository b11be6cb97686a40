"""SaTScan's data files. As in SaTScan, any fault in them is an error."""
