"""Comparing and averaging several fits of the same data."""
