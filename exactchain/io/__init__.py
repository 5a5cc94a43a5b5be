"""Files in and out: configs, tables, exports and plots."""
