"""Formulas, splines and priors, turned into design tensors and sample sites."""
