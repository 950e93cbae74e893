"""The marginal likelihood: recursions, quadrature and sufficient statistics."""
