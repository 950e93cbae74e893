"""Arrival, survival, capture and covariate processes."""
