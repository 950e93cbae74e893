"""Samplers for the atoms of a gamma process."""
