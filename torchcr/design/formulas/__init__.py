"""Formulas to design matrices and their coefficients."""
