"""Files of each format to tables of text."""
