"""Posterior predictive checks: the study beside others simulated from its fit."""
