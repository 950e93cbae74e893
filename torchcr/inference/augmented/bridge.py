"""Paths of a changing covariate through its measurements, as a function of standard normal noise."""

import numpy as np
import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.model.covariates.changing import ChangingCovariate
from torchcr.ops.gaussian import normal_log_density
from torchcr.ops.scan import scan


class Bridge:
    """The Ornstein–Uhlenbeck process given `measured`, (season, animal, occasion) with NaN where there is no value.

    Standard normal noise gives paths with the bridge's law under any parameters, so the parameters can move while the
    noise is held. Each animal's path starts on the occasion `start` and is moved by its `shift`; both broadcast over
    (chain, season, animal).
    """

    def __init__(self, covariate: ChangingCovariate, measured: np.ndarray) -> None:
        calendar, known = covariate.calendar, ~np.isnan(measured)
        self.covariate, tensor, occasions = covariate, calendar.tensor, calendar.occasions
        occasion, times = np.arange(occasions), np.broadcast_to(calendar.times[:, None], measured.shape)

        def at(array: np.ndarray, index: np.ndarray) -> np.ndarray:
            return np.take_along_axis(array, index.clip(0, occasions - 1), 2)

        # Cells with the same step behind them and the same wait for the next measurement share their coefficients.
        following = np.minimum.accumulate(np.where(known, occasion, occasions)[..., ::-1], 2)[..., ::-1]
        wait = np.where(following < occasions, at(times, following) - times, -1.0)
        steps = np.stack([np.broadcast_to(calendar.interval_before[:, None], wait.shape), np.full(wait.shape, -1.0)])
        kinds, kind = np.unique(steps + 1j * wait.round(9), return_inverse=True)  # going on, and starting
        self._step, self._wait = tensor(kinds.real)[None, None], tensor(kinds.imag)[None, None]
        season = np.arange(calendar.seasons)[:, None, None] * bool(covariate.season_axes)
        self._kind = tensor(np.moveaxis(kind.reshape(steps.shape) + len(kinds) * season, 3, 1).copy())
        self._occasion, self._times = tensor(occasion)[:, None, None, None], tensor(calendar.times)[None]
        self._target = tensor(np.moveaxis(np.nan_to_num(at(measured, following)), 2, 0).copy())[..., None]

        latest = np.maximum.accumulate(np.where(known, occasion, -1), 2)
        previous = np.concatenate([np.full_like(latest[..., :1], -1), latest[..., :-1]], 2)
        order = np.argsort(~known, 2, kind="stable")[..., : known.sum(2).max()]
        self._known, self._value, self._previous, self._is_first, self._elapsed = (
            tensor(np.take_along_axis(np.where(known, column, padding), order, 2))[None]
            for column, padding in (
                (known, False),
                (measured, 0.0),
                (np.nan_to_num(at(measured, previous)), 0.0),
                (previous < 0, True),
                (times - np.where(previous < 0, 0.0, at(times, previous)), 0.0),
            )
        )

    def path(self, values: Values, noise: Tensor, start: Tensor, shift: Tensor) -> Tensor:
        """Both are (chain, season, animal, occasion). Each value is drawn given the last and the next measurement."""
        starts = self._occasion <= start.permute(1, 2, 0)
        kind = torch.where(starts, self._kind[1, ..., None], self._kind[0, ..., None])
        decay, drift, gain, sd = (
            _picked(table.flatten(1).T.contiguous(), kind) for table in self._coefficients(values)
        )
        target = self._target - shift.permute(1, 2, 0)
        source = torch.addcmul(torch.addcmul(drift, gain, target), sd, noise.permute(3, 1, 2, 0)).contiguous()
        path = torch.addcmul(source, decay, scan(source, decay.expand_as(source), None))
        return path.permute(3, 1, 2, 0) + shift[..., None]

    def log_density(self, values: Values, start: Tensor, shift: Tensor) -> Tensor:
        """Of each animal's measurements alone, (chain, season, animal)."""
        parameter, shift = self.covariate.parameter, shift[..., None]
        # A start after the first measurement is impossible, which the history says.
        elapsed = (self._elapsed - self._times.take_along_dim(start, 2)[..., None] * self._is_first).clamp(min=0)
        origin = torch.where(self._is_first, parameter(values, "initial_mean")[..., None], self._previous - shift)
        mean, variance = self.covariate.step(values, origin, elapsed)
        kept = (-2 * parameter(values, "rate")[..., None] * elapsed).exp() * self._is_first
        variance = variance + kept * parameter(values, "initial_variance")[..., None]
        return (normal_log_density(self._value - shift, mean, variance) * self._known).sum(3)

    def _coefficients(self, values: Values) -> tuple[Tensor, ...]:
        """x_t = decay · x_{t−1} + shift + gain · (next measurement) + sd · noise, for each kind of cell."""
        covariate, starts, unbounded = self.covariate, self._step < 0, self._wait < 0
        step, wait, zero = self._step.abs(), self._wait.abs(), torch.zeros_like(self._step)
        rate = covariate.parameter(values, "rate")
        drift, variance = covariate.step(values, zero, step)
        drift = torch.where(starts, covariate.parameter(values, "initial_mean"), drift)
        variance = torch.where(starts, covariate.parameter(values, "initial_variance"), variance)
        decay, reach = (-rate * step).exp() * ~starts, (-rate * wait).exp() * ~unbounded
        later_drift, later_variance = covariate.step(values, zero, wait)
        total = reach.square() * variance + later_variance
        gain, kept = variance * reach / total, later_variance / total
        free = self._wait != 0
        sd = torch.where(free, variance * kept, 1.0).sqrt() * free
        return kept * decay, kept * drift - gain * later_drift, gain, sd


def _picked(table: Tensor, kind: Tensor) -> Tensor:
    """From (kind, chain), at the kinds (occasion, season, animal, chain or 1)."""
    if kind.shape[3] == 1:
        return table.index_select(0, kind.flatten()).unflatten(0, kind.shape[:3])
    return table.take_along_dim(kind.flatten(0, 2), 0).unflatten(0, kind.shape[:3])
