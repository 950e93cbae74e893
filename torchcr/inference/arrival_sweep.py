"""The collapsed sweep for many seasons with an arrival effect on each occasion.

Those effects are skewed and need hundreds of short Hamiltonian steps, where the other parameters need a few long ones.
So the two take turns, and the effects take their steps on the cheap `StandIn`.
"""

import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.inference.adaptation.mode import find_laplace
from torchcr.inference.adaptation.transport import Transport
from torchcr.inference.arrival_block import ArrivalBlock
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.kernels.continuous import continuous_step, moved_to, start_continuous
from torchcr.inference.sampler import Draw, State
from torchcr.inference.sweep import CollapsedSweep
from torchcr.inference.target import LogDensity
from torchcr.model.arrival.arrival import FormulaArrival
from torchcr.model.model import Model
from torchcr.ops.random import uniform_like

_FEWEST_EFFECTS = 150
_TRANSITIONS = 3  # on the stand-in, in each sweep; three times as many while they are tuned
_SWAPS = 4  # between one transition and the next
_TRIAL_SWEEPS, _LEAST_ACCEPTANCE = 8, 0.4
_MOST_NARROWING = 2.0  # of another parameter's posterior, by knowing the arrivals


class ArrivalSweep(CollapsedSweep):
    """Where taking turns would mix badly, its state has no "arrivals" and it is the plain sweep."""

    def __init__(self, model: Model, chains: int) -> None:
        super().__init__(model, chains)
        self._block = ArrivalBlock(model)

    @staticmethod
    def suits(model: Model) -> bool:
        arrival, abundance = model.arrival, model.abundance
        if not (isinstance(arrival, FormulaArrival) and abundance and abundance.summed_out) or model.calendar.separate:
            return False
        effects = sum(len(site.start) for site in arrival.sites if site.scale_site)
        return effects >= _FEWEST_EFFECTS and not arrival.predictor.individual

    def start(self, generator: torch.Generator) -> State:
        collapsed, joint = Collapsed.at_mode(self.model)
        self._collapsed, block, space = collapsed, self._block, self.model.space
        reference, others = block.split(joint.mode)
        exact = self._given(collapsed, reference)
        laplace = find_laplace(exact, block.others, others, collapsed.batch)
        widths = block.split(Transport.from_laplace(space, joint).widths())[1]
        if (widths / Transport.from_laplace(block.others, laplace).widths()).max() > _MOST_NARROWING:
            continuous = start_continuous(collapsed.log_posterior, space, joint, self.chains, generator)
            return {"continuous": continuous, "resolution": collapsed.saved}
        stand_in = block.stand_in(collapsed, others[None], reference)
        own = find_laplace(stand_in, block.space, reference, collapsed.batch)
        return {
            "continuous": start_continuous(exact, block.others, laplace, self.chains, generator),
            "arrivals": start_continuous(stand_in, block.space, own, self.chains, generator),
            "reference": reference,
            "trial": [],
            "resolution": collapsed.saved,
        }

    def sweep(self, state: State, generator: torch.Generator) -> tuple[State, Draw]:
        if "arrivals" not in state:
            return super().sweep(state, generator)
        collapsed, block, before = self._at(state), self._block, state["arrivals"]["position"]
        others, statistics = continuous_step(
            self._given(collapsed, before), block.others, state["continuous"], generator
        )
        stand_in = block.stand_in(collapsed, others["position"], state["reference"])
        arrivals = state["arrivals"]
        for transition in range(_TRANSITIONS * (3 if arrivals["tuning"] else 1)):
            for _ in range(_SWAPS if transition else 0):
                arrivals = moved_to(arrivals, stand_in.swapped(arrivals["position"], generator))
            arrivals, own = continuous_step(stand_in, block.space, arrivals, generator)
            statistics["diverging"] = torch.maximum(statistics["diverging"], own["diverging"])

        # The moves read the same backwards, and each is reversible, so only what the stand-in misses decides.
        after = arrivals["position"]
        height = collapsed.log_posterior(block.join(after, others["position"]))
        log_ratio = height - statistics["lp"] - (stand_in(after) - stand_in(before))
        acceptance = log_ratio.nan_to_num(-torch.inf).clamp(max=0).exp()
        is_tuned = not (state["continuous"]["tuning"] or state["arrivals"]["tuning"])
        accept = (uniform_like(acceptance, generator) < acceptance) | bool(state["arrivals"]["tuning"])
        statistics["lp"] = torch.where(accept, height, statistics["lp"])
        arrivals = moved_to(arrivals, torch.where(accept[:, None], after, before))
        state = state | {"continuous": moved_to(others, others["position"]), "arrivals": arrivals}
        values = self.model.values_at(block.join(arrivals["position"], others["position"]))
        if len(state["trial"]) == _TRIAL_SWEEPS:
            return state, Draw(values, collapsed.census(values, generator), statistics)
        if is_tuned:
            state = self._on_trial(state, float(acceptance.mean()), values, generator)
        return state, Draw(values, None, statistics)

    def _on_trial(self, state: State, acceptance: float, values: Values, generator: torch.Generator) -> State:
        state = state | {"trial": [*state["trial"], acceptance]}
        if len(state["trial"]) < _TRIAL_SWEEPS:
            return state
        if sum(state["trial"]) < _LEAST_ACCEPTANCE * _TRIAL_SWEEPS:
            self.model.dense_dtype = torch.float64  # as the search for the mode needs
            return super().start(generator)
        return self.review(state, values) or state

    def _given(self, collapsed: Collapsed, arrivals: Tensor) -> LogDensity:
        return lambda others: collapsed.log_posterior(self._block.join(arrivals, others))
