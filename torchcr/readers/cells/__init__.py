"""The text of a column to dates, times and codes."""
