"""Stacking: the mixture of several models that predicts left-out observations best."""

import numpy as np
from scipy.optimize import minimize


def stacking_weights(elpd: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """The w ≥ 0, Σw = 1, that maximise Σ_i copies_i log Σ_k w_k exp elpd_ik, from (observation, model)."""
    density, models = np.exp(elpd - elpd.max(1, keepdims=True)), elpd.shape[1]
    # Where the models nearly agree the objective is nearly flat, so it is scaled by its curvature.
    copies = copies / max(copies @ density.var(1), 1e-12)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        """With a penalty whose least value is at Σw = 1, so that only the bounds constrain the search."""
        mixed = density @ weights + 1e-300
        return copies @ (weights.sum() - 1 - np.log(mixed)), copies.sum() - (copies / mixed) @ density

    options = {"ftol": 1e-15, "gtol": 1e-9}
    found = minimize(loss, np.full(models, 1 / models), jac=True, bounds=[(1e-12, None)] * models, options=options)
    return (found.x / found.x.sum()).round(10)
