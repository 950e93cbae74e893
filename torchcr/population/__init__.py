"""Draws of the augmented population, and their summaries."""
