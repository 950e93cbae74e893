"""Population models of the animals' covariates."""
