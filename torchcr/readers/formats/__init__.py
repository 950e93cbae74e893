"""Files that are not text: workbooks, Parquet, R's data files and compressed files."""
