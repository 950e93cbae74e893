"""Figures of a fit, in one style. Importing this package imports matplotlib."""
