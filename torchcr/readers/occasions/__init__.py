"""The seasons and occasions of a study, and the rows that belong to them."""
