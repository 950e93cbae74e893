"""Tensor functions compiled for the CPU: traced to a graph of scalars, which one Numba kernel runs and differentiates.

`tracing` records a `graph`, `program` schedules it, `kernel` runs it, and `function` is the way in.
"""
