"""Markov kernels that every sampler shares."""
