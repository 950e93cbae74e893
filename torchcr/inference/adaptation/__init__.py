"""The posterior's mode, and the coordinates in which it is sampled."""
