"""Files and DataFrames to one validated `Captures`."""
