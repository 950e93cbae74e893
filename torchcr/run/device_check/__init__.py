"""Tests and timings of the user's own device."""
