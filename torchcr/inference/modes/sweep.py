"""The collapsed sweep for a posterior that may have several modes, as a multistate model's can."""

from typing import Any

import torch
from torch import Generator, Tensor

from torchcr.inference.adaptation.mode import find_laplace
from torchcr.inference.adaptation.transport import Transporting, transport_of
from torchcr.inference.kernels.continuous import start_continuous
from torchcr.inference.modes.modes import Modes, highest_peaks, jump, modes_at
from torchcr.inference.sampler import Block, Draw, Step, SweepState
from torchcr.inference.subspace import Subspace
from torchcr.inference.sweep import CollapsedSweep
from torchcr.inference.target import Target
from torchcr.ops.random import normal_like

MODE = "mode"
"""The sampler's statistic that says which mode each draw is in, where there are several."""

_STARTS, _SPREAD = 32, 2.0  # in the position's units, so on the logit scale as a rule
_ELSEWHERE = 3.0  # standard deviations
_JUMPS = 2
_RIVAL = 5.0  # in log density below the highest peak


class ModeSweep(CollapsedSweep):
    """It climbs from far-apart starts, and begins at the highest peak. If others matter too, chains jump between them.

    Peaks are sought in the coordinates of the first transport, in which a smoothing scale has no funnel to fall into.
    The state's own is then a dictionary of the `constants`, that `transport` and the `modes`.
    """

    def start(self, generator: Generator) -> SweepState[Any]:
        state = super().start(generator)
        subspace, (block, *others) = self._subspaces(state)[0], state.continuous
        target = subspace.conditional(self._target(self.collapsed(state), state.own), state.position[:1])
        transport, through = transport_of(subspace.space, block.transport), Transporting(subspace.space)
        starts = transport.inverse(self._far_apart(subspace, transport(0 * block.position[:1])[0], generator))
        peaks, heights = highest_peaks(target.through(through, transport.tensors), starts)
        if peaks[0].norm() > _ELSEWHERE:
            places, held = transport(peaks)[0], subspace.take(self._effects.mapped)
            laplace = find_laplace(target, subspace.space, places[0], target.batch, held)
            transport = self._transport(subspace, laplace)
            block = start_continuous(target, transport, self.chains, generator)
            peaks, heights = highest_peaks(target.through(through, transport.tensors), transport.inverse(places))

        own: Any = state.own
        if len(peaks) > 1:
            modes = modes_at(target.through(through, transport.tensors), peaks, heights)
            z, chain = transport.inverse(block.position), torch.arange(self.chains, device=peaks.device)
            if modes:
                z = modes.mapped(z, modes.log_membership(z).argmax(1), chain % len(modes.centre))
            else:  # without jumps, R-hat shows whether the peaks differ
                z = z + peaks[chain % int((heights > heights[0] - _RIVAL).sum())] - peaks[0]
            block = block.moved_to(transport(z)[0])
            if modes and len(modes.centre) > 1:
                own = {"constants": state.own, "transport": transport.tensors, "modes": modes._asdict()}
        position = subspace.put(state.position, block.position)
        return state._replace(position=position, continuous=(block, *others), own=own)

    def moves(self) -> list[Block[Any]]:
        return [self._jumps_and_the_rest]

    def model_position(self, state: SweepState[Any]) -> Tensor:
        return super().model_position(_without_modes(state))

    def _jumps_and_the_rest(self, state: SweepState[Any], draw: Draw, generator: Generator) -> Step[Any]:
        own, state = state.own, _without_modes(state)
        if own is state.own:
            return self._usual_moves(state, draw, generator)
        subspace, modes = self._subspaces(state)[0], Modes(**own["modes"])
        transport = transport_of(subspace.space, own["transport"])
        target: Target = subspace.conditional(self._target(self.collapsed(state), state.own), state.position)
        target = target.through(Transporting(subspace.space), own["transport"])
        z = transport.inverse(subspace.take(state.position))
        for _ in range(_JUMPS):
            z = jump(target, modes, z, generator)
        state = state.moved_to(subspace.put(state.position, transport(z)[0]))
        state, draw = self._usual_moves(state, draw, generator)
        mode = modes.log_membership(transport.inverse(subspace.take(state.position))).argmax(1)
        return state._replace(own=own), draw._replace(statistics=draw.statistics | {MODE: mode.double()})

    def _usual_moves(self, state: SweepState[Any], draw: Draw, generator: Generator) -> Step[Any]:
        for block in super().moves():
            state, draw = block(state, draw, generator)
        return state, draw

    def _far_apart(self, subspace: Subspace, mode: Tensor, generator: Generator) -> Tensor:
        """The `mode`, (1, dimension), and starts that keep only its random effects and their scales."""
        penalised = [site for site in self.model.space.sites.values() if site.scale_site]
        kept = subspace.take(self._effects.space.mask(str(name) for s in penalised for name in (s.name, s.scale_site)))
        far = subspace.space.start + _SPREAD * normal_like(mode.expand(_STARTS - 1, -1), generator)
        return torch.cat([mode, torch.where(kept, mode, far)])


def _without_modes(state: SweepState[Any]) -> SweepState[Any]:
    return state._replace(own=state.own["constants"]) if isinstance(state.own, dict) else state
