"""Fits that take in one occasion at a time."""
