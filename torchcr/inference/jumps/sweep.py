"""The collapsed sweep for models with mixtures: jumps, one Hamiltonian move of everything, then the population."""

import torch
from torch import Tensor

from torchcr.families.model import Model
from torchcr.families.resolution import resolution_at
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.continuous import continuous_step, moved_to, start_continuous
from torchcr.inference.jumps.flocks import FlockJumps
from torchcr.inference.jumps.metric import Metric
from torchcr.inference.jumps.moves import JumpMoves, jump
from torchcr.inference.jumps.ridge import Ridge
from torchcr.inference.layers import layers_of
from torchcr.inference.mode import Laplace, find_laplace
from torchcr.inference.sampler import Draw, State
from torchcr.inference.sweep import CollapsedSweep

_FLOCK_ROUNDS, _GROUP_ROUNDS = 2, 2
_SETTLING_SWEEPS = 8


class JumpSweep(CollapsedSweep):
    """The state's position is in the coordinates of `Ridge`."""

    name = "jumps"
    target_ess, target_r_hat = 400.0, 1.02

    def __init__(self, model: Model, chains: int) -> None:
        super().__init__(model, chains)
        self.moves = JumpMoves(model)
        self._built: tuple[Collapsed, Metric] | None = None

    def start(self, generator: torch.Generator) -> State:
        """Each chain's components, and their number, are drawn from the prior."""
        space = self.model.space
        self._collapsed, mode = self._laid_out()
        metric = self._metric(self._collapsed)
        ridge = metric.ridge
        if ridge.reader.has_counts:
            mode = mode.slice_scatter(
                torch.zeros_like(ridge.seen), 0, space.slices["unseen"].start, space.slices["unseen"].stop
            )
        laplace = find_laplace(ridge.log_posterior, space, mode, ridge.batch)
        reference = laplace.mode

        def at_mode(position: Tensor) -> Tensor:
            return ridge.log_posterior(position.where(~metric.is_component, reference))

        laplace = _without(laplace, metric.is_component, self.model)
        continuous = start_continuous(at_mode, space, laplace, self.chains, generator)
        drawn = space.unconstrain(space.draw(self.chains, generator))
        position = drawn.where(metric.is_component, continuous["position"])
        total = ridge.seen + self._values(ridge.model_position(reference[None])).get("unseen", ridge.seen[None])[0]
        state = {"resolution": self._collapsed.saved, "reference": reference, "total": total}
        for _ in range(_SETTLING_SWEEPS):
            position = self._jumped(position, state, generator)
        return state | {"continuous": moved_to(continuous, position) | {"adapts": ~metric.is_component}}

    def sweep(self, state: State, generator: torch.Generator) -> tuple[State, Draw]:
        collapsed, tuning = self._at(state), state["continuous"]["tuning"]
        metric = self._metric(collapsed)
        position = self._jumped(state["continuous"]["position"], state, generator)
        frame = metric.frame(position, state["reference"], generator)

        def log_density(point: Tensor) -> Tensor:
            position = frame(point)
            return metric.ridge.log_posterior(position) + frame.log_tether(position)

        continuous = moved_to(state["continuous"], position.where(~metric.is_component, 0.0))
        continuous, statistics = continuous_step(log_density, self.model.space, continuous, generator)
        position = frame(continuous["position"])
        statistics["lp"] = statistics["lp"] - frame.log_tether(position)
        state, values = (
            state | {"continuous": moved_to(continuous, position)},
            self._values(metric.ridge.model_position(position)),
        )
        if not tuning:
            return state, Draw(values, collapsed.census(values, generator), statistics)
        state["reference"] = state["reference"].lerp(position.median(0).values, 0.1)
        if not continuous["tuning"] or continuous["tuning"]["last"] != tuning["last"]:
            state = self.review(state, values) or state
        return state, Draw(values, None, statistics)

    def review(self, state: State, values: dict[str, Tensor]) -> State | None:
        revised = super().review(state, values)
        return None if revised is None else state | revised

    def _laid_out(self) -> tuple[Collapsed, Tensor]:
        """The likelihood, and where to search from. Only the grid of a changing covariate needs a mode to be laid."""
        model = self.model
        if model.changing:
            collapsed, laplace = Collapsed.at_mode(model)
            return collapsed, laplace.mode
        return Collapsed(model, resolution_at(model, self._values(model.space.start[None]), 0)), model.space.start

    def _jumped(self, position: Tensor, state: State, generator: torch.Generator) -> Tensor:
        metric = self._metric(self._at(state))
        ridge, height = metric.ridge, metric.ridge.by_season(position)
        if metric.flocks:
            position, height = metric.flocks(position, height, _FLOCK_ROUNDS, state["total"], generator)
        for slots, divisions in self.moves.divisions.items():
            if slots.mixture.role == "arrival" or not slots.mixture.varies:
                continue

            def by_row(height: Tensor, rows: int = slots.shape[0]) -> Tensor:
                return height if rows > 1 else height.sum(1, True)

            height, rows = by_row(height), torch.ones_like(by_row(height), dtype=torch.bool)
            for division in divisions * _GROUP_ROUNDS:
                position, height = jump(
                    division, lambda x: by_row(ridge.by_season(x)), position, height, rows, generator
                )
        for slots in self.moves.slots:
            position = slots.packed(position)
        return position

    def _metric(self, collapsed: Collapsed) -> Metric:
        if self._built is None or self._built[0] is not collapsed:
            ridge, flocks = Ridge(collapsed), None
            for slots, divisions in self.moves.divisions.items():
                flocks = FlockJumps(ridge, slots, divisions) if slots.mixture.role == "arrival" else flocks
            self._built = collapsed, Metric(ridge, self.moves.slots, flocks)
        return self._built[1]


def _without(laplace: Laplace, is_component: Tensor, model: Model) -> Laplace:
    """The approximation of the other parameters, with a standard normal in place of the components."""
    kept = [layer.take((~is_component).double()[None]) for layer in layers_of(model.space).each]
    covariances = [
        covariance * keep * keep.mT + (1 - keep[..., 0, :]).diag_embed()
        for covariance, keep in zip(laplace.covariances, kept, strict=True)
    ]
    regression = None if laplace.regression is None else laplace.regression * kept[0].mT * kept[1]
    mode, shared_mean = laplace.mode * ~is_component, laplace.shared_mean * kept[0]
    return laplace._replace(mode=mode, covariances=covariances, regression=regression, shared_mean=shared_mean)
