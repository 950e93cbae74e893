"""Sequential Monte Carlo: a cloud of parameter particles that takes in one occasion at a time."""
