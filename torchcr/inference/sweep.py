"""The default sweep: parameters with the population summed out, then the population, then Pólya–Gamma."""

import torch

from torchcr.design.sites import Values
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.kernels.continuous import continuous_step, moved_to, start_continuous
from torchcr.inference.kernels.polya_gamma import PolyaGammaBlock
from torchcr.inference.sampler import Draw, State
from torchcr.model.model import Model

_SWEEPS_PER_POLYA_GAMMA = 4  # the next Hamiltonian move must then take its first gradient afresh


class CollapsedSweep:
    name = "collapsed"
    target_ess, target_r_hat = 1000.0, 1.01

    def __init__(self, model: Model, chains: int) -> None:
        self.model, self.chains = model, chains
        self._polya_gamma = PolyaGammaBlock(model) if PolyaGammaBlock.suits(model) else None
        self._collapsed: Collapsed | None = None

    def start(self, generator: torch.Generator) -> State:
        self._collapsed, laplace = Collapsed.at_mode(self.model)
        log_posterior = self._collapsed.log_posterior
        continuous = start_continuous(log_posterior, self.model.space, laplace, self.chains, generator)
        return {"continuous": continuous, "resolution": self._collapsed.saved}

    def sweep(self, state: State, generator: torch.Generator) -> tuple[State, Draw]:
        collapsed, tuning = self._at(state), state["continuous"]["tuning"]
        log_posterior = collapsed.log_posterior
        continuous, statistics = continuous_step(log_posterior, self.model.space, state["continuous"], generator)
        values = self.model.values_at(continuous["position"])
        if tuning:
            state = state | {"continuous": continuous}
            if not continuous["tuning"] or continuous["tuning"]["last"] != tuning["last"]:
                state = self.review(state, values) or state
            return state, Draw(values, None, statistics)
        census = collapsed.census(values, generator)
        state = state | {"turn": state.get("turn", 0) + 1}
        if self._polya_gamma and state["turn"] % _SWEEPS_PER_POLYA_GAMMA == 0:
            continuous = moved_to(continuous, self._polya_gamma(continuous["position"], census, generator))
            values = self.model.values_at(continuous["position"])
        return state | {"continuous": continuous}, Draw(values, census, statistics)

    def review(self, state: State, values: Values) -> State | None:
        finer = self._at(state).refined(values)
        if finer is None:
            return None
        self._collapsed = finer
        continuous = moved_to(state["continuous"], state["continuous"]["position"])
        return state | {"continuous": continuous, "resolution": finer.saved}

    def _at(self, state: State) -> Collapsed:
        if self._collapsed is None or self._collapsed.saved != state["resolution"]:
            self._collapsed = Collapsed(self.model, state["resolution"])
        return self._collapsed
