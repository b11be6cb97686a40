"""SaTScan's parameter files and result files. SaTScan™ is a trademark of Martin Kulldorff."""
