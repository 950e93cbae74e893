"""Reversible jumps between mixtures with different numbers of components."""
