"""A category that changes between occasions: the states of a multistate model."""
