"""Expressions inside a formula: how they are read, and what they evaluate to."""
