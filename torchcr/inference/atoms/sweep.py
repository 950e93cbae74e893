"""The sweep for a gamma process: the other parameters given the atoms, the atoms, and then the population."""

import math

import torch
from torch import Tensor

from torchcr.design.sites import ParameterSpace, Values
from torchcr.families.likelihood import Likelihood
from torchcr.families.model import Model
from torchcr.families.resolution import resolution_at
from torchcr.inference.atoms.moves import AtomMoves
from torchcr.inference.atoms.truncation import doubled, heaviest, is_too_short, truncate
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.continuous import continuous_step, moved_to, start_continuous
from torchcr.inference.memory import in_batches, in_chunks
from torchcr.inference.mode import LogDensity, find_laplace
from torchcr.inference.polya_gamma import PolyaGammaBlock
from torchcr.inference.sampler import Draw, State
from torchcr.parts.gamma_process_arrival import DEPTH

_FIRST_WALKS = 6
_SETTLING_SWEEPS = 40


class AtomSweep:
    """The state's "position" is the whole of it, and that of its "continuous" block leaves out the atoms."""

    name = "collapsed"
    target_ess, target_r_hat = 1000.0, 1.01

    def __init__(self, model: Model, chains: int) -> None:
        self.model, self.chains = model, chains
        self._collapsed: Collapsed | None = None
        self._lay_out()
        sites = [site for site in model.space.sites.values() if site not in self._moves.part.sites]
        self._rest = ParameterSpace(sites, model.device)

    def start(self, generator: torch.Generator) -> State:
        """Each chain walks its own way from evenly spread atoms."""
        position = self.model.space.start[None]
        collapsed = self._collapsed = Collapsed(self.model, resolution_at(self.model, self._values(position), 0))
        log_density = self._given_atoms(collapsed, position)
        laplace = find_laplace(log_density, self._rest, self._rest.start, collapsed.batch)
        continuous = start_continuous(log_density, self._rest, laplace, self.chains, generator)
        position = position.expand(self.chains, -1).index_copy(1, self._free, continuous["position"])
        for _ in range(_FIRST_WALKS):
            position, _ = self._walked(collapsed, position, generator)
        state = {"continuous": continuous, "resolution": collapsed.saved, "atoms": self._moves.part.atoms}
        return self._moved_to(state, position) | {"depths": []}

    def sweep(self, state: State, generator: torch.Generator) -> tuple[State, Draw]:
        collapsed, position = self._at(state), state["position"]
        if state["atoms"] > self._moves.part.atoms:
            position = doubled(self.model, position, generator)
            self._lay_out()
        log_density = self._given_atoms(collapsed, position)
        continuous, statistics = continuous_step(log_density, self._rest, state["continuous"], generator)
        position, moved = self._walked(collapsed, position.index_copy(1, self._free, continuous["position"]), generator)
        state, values = state | {"continuous": continuous}, self._values(position)
        statistics |= {"atom_acceptance_rate": moved.double().mean(1)}
        if state["depths"] is not None:
            return self._settling(self._moved_to(state, position), values), Draw(heaviest(values), None, statistics)
        census = collapsed.census(values, generator)
        if self._polya_gamma:
            position = self._polya_gamma(position, census, generator)
            values = self._values(position)
        return self._moved_to(state, position), Draw(values, census, statistics)

    def review(self, state: State, values: Values) -> State | None:
        """A finer grid or twice the atoms, if the draws call for either."""
        finer, too_short = self._at(state).refined(values), is_too_short(self.model, values[DEPTH])
        if finer is None and not too_short:
            return None
        self._collapsed = finer or self._collapsed
        changes = {
            "resolution": finer.saved if finer else state["resolution"],
            "atoms": state["atoms"] * (1 + too_short),
        }
        return state | changes | {"depths": []}

    def _settling(self, state: State, values: Values) -> State:
        """Warm-up lasts until the continuous block is tuned, and the atoms have settled at a truncation that serves."""
        depths = [*state["depths"], values[DEPTH]]
        if len(depths) < _SETTLING_SWEEPS * math.sqrt(max(1.0, 8 / self.chains)) or state["continuous"]["tuning"]:
            return state | {"depths": depths}
        later = torch.cat(depths[len(depths) // 2 :])
        if is_too_short(self.model, later, margin=1.5):
            return state | {"atoms": 2 * state["atoms"], "depths": []}
        finer = self._at(state).refined(values)
        self._collapsed = finer or self._collapsed
        return state | {"resolution": finer.saved if finer else state["resolution"], "depths": None}

    def _given_atoms(self, collapsed: Collapsed, position: Tensor) -> LogDensity:
        """Of the other parameters, for the atoms of `position`: one row for each chain, or one for all."""
        size, sites = self._rest.size, self._moves.part.sites

        def log_density(joined: Tensor) -> Tensor:
            log_prior, values = self._rest.log_prior(joined[:, :size])
            atoms = self.model.space.constrain(joined[:, size:].detach())
            return log_prior + collapsed.likelihood(
                self.model.complete(values | {s.name: atoms[s.name] for s in sites})
            )

        chunked = in_chunks(log_density, collapsed.batch)
        return lambda rest: chunked(torch.cat([rest, position.expand(len(rest), -1)], 1))

    def _walked(self, collapsed: Collapsed, position: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        def log_likelihood(position: Tensor) -> Tensor:
            batches = in_batches(self._values(position), collapsed.batch)
            return torch.cat([_by_season(collapsed.likelihood, values) for values in batches])

        return self._moves.by_season(log_likelihood, position, generator)

    def _lay_out(self) -> None:
        self._moves = AtomMoves(self.model)
        self._free = (~self._moves.frozen).nonzero()[:, 0]
        self._polya_gamma = PolyaGammaBlock(self.model) if PolyaGammaBlock.suits(self.model) else None

    def _at(self, state: State) -> Collapsed:
        """A resumed run's model is built with the first truncation, whatever its state has grown to."""
        per_atom = 3 * self.model.calendar.seasons
        if missing := (state["position"].shape[1] - self.model.space.size) // per_atom:
            truncate(self.model, self._moves.part.atoms + missing)
            self._lay_out()
        if self._collapsed is None or self._collapsed.saved != state["resolution"]:
            self._collapsed = Collapsed(self.model, state["resolution"])
        return self._collapsed

    def _moved_to(self, state: State, position: Tensor) -> State:
        return state | {"position": position, "continuous": moved_to(state["continuous"], position[:, self._free])}

    def _values(self, position: Tensor) -> Values:
        return self.model.complete(self.model.space.constrain(position))


def _by_season(likelihood: Likelihood, values: Values) -> Tensor:
    """Each season's log likelihood, (chain, season), but for terms that neither the atoms nor N enter."""
    model, abundance = likelihood.model, likelihood.model.abundance
    if model.calendar.seasons == 1:
        return likelihood(values)[:, None]
    assert abundance is not None
    tables = likelihood.tabulator(values)
    ever_seen, counted = (
        likelihood.tabulator.ever_seen(tables),
        likelihood.counted(values, tables) if abundance.has_counts else None,
    )
    total = abundance.log_factor(values, ever_seen, counted) + abundance.seen * ever_seen.log()
    return total.index_add(1, model.calendar.tensor(model.histories.season), likelihood.by_animal(values))
