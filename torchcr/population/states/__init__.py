"""Draws of the animals of a multistate model, by forward filtering and backward sampling."""
