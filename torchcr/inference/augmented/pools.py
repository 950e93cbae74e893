"""The papers' M rows, for animals that differ too much to be counted by kind.

The M − n rows never seen form a pool, in which N − n are real and the rest are spare draws from the prior. Which are
real is summed out. M is drawn afresh around N in every sweep, by a law that the density includes, so it is no bound.
A count y of unmarked animals is a binomial of its own, and adds a pool for the y counted and one for the N − y missed.
"""

import numpy as np
import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.errors import InputError
from torchcr.inference.augmented.rows import Latents, Rows, latent_groups, summed_traits, with_axes_of
from torchcr.inference.augmented.subsets import exact_log_mean, smooth_log_mean
from torchcr.inference.augmented.unmarked import Unmarked
from torchcr.inference.memory import require_room
from torchcr.inference.sampler import State
from torchcr.model.abundance import Abundance
from torchcr.model.covariates.constant import ARRIVAL
from torchcr.model.model import Model
from torchcr.ops.precision import SMALLEST
from torchcr.ops.random import categorical, gamma, poisson, uniform_like
from torchcr.population.population import AnimalRows

NUMBERS_PER_CELL = 40  # that a gradient holds
_SPARE_SHAPE = 8.0  # M − N is negative binomial
_FEWEST_SPARE = 30.0  # on average
_MOST_ROUNDS = 500
_FEW_ANIMALS, _MOST_FOR_EACH_SEEN = 50_000, 200


class Pools:
    """Their state is "latents", (chain, season, pool × row), and "M" and "slack", (chain, season) and (season,).

    On average there are slack × N spare rows. The values hold N − n as the whole part of "unseen".
    """

    def __init__(self, model: Model, abundance: Abundance) -> None:
        calendar, tensor = model.calendar, model.calendar.tensor
        self.model, self.abundance, self.rows = model, abundance, Rows(model, summed_traits(model))
        has_count = np.isfinite(calendar.unmarked)
        occasions = np.argsort(~has_count, 1, kind="stable")[:, : has_count.sum(1).max()]
        counts = np.take_along_axis(calendar.unmarked, occasions, 1)
        used, counts, seen = np.isfinite(counts), np.nan_to_num(counts), model.histories.seen[:, None]
        # A pool's real rows number grows × N + offset.
        self._grows = tensor(np.column_stack([seen > 0, used, 0 * used]).astype(float))
        self._offset = tensor(np.column_stack([-seen, -counts, counts]))
        self._occasions, self._counts, self._used = tensor(occasions)[None, :, None], tensor(counts), tensor(used)
        self.count = self._grows.shape[1]

    def draw(self, values: Values, slack: Tensor, generator: torch.Generator) -> State:
        """Everything afresh, given the parameters and N. The real rows, found by rejection, lead each pool."""
        total = values["unseen"].floor() + self.abundance.seen
        spare = gamma(torch.full_like(total, _SPARE_SHAPE), generator) * self._mean_spare(total, slack) / _SPARE_SHAPE
        limit = total + poisson(spare, generator)
        wanted, width = self._real(total), int(self._rows(limit).max())
        self._refuse_too_many(total, width)
        # What is not wanted lands in a last row, which is then dropped.
        latents = self.from_prior(values, self.count * (width + 1), generator)
        starts = (width + 1) * torch.arange(self.count, device=total.device)[:, None]
        found, tries = torch.zeros_like(wanted), float(total.max())
        for _ in range(_MOST_ROUNDS):
            if (found >= wanted).all():
                pools = {name: self._leading(x, self.count, width) for name, x in latents.items()}
                return {"latents": pools, "M": limit, "slack": slack}
            candidates = self.from_prior(values, self.count * int(tries + 16), generator)
            chance = self._own(self._chances(Unmarked(self.rows, values, candidates)))
            accept = uniform_like(chance, generator) < chance
            rank = found[..., None] + accept.cumsum(3) - 1
            place = (rank.where(accept & (rank < wanted[..., None]), width).long() + starts).flatten(2)
            for name, x in candidates.items():
                latents[name].scatter_(2, with_axes_of(place, x).expand_as(x), x)
            found = found + accept.sum(3)
            tries = min(width, 1.5 * float(((wanted - found) / (chance.mean(3) + SMALLEST)).max().clamp(min=0)))
        raise InputError(
            "Under this model hardly any animal goes unseen or is counted as often as the data and the prior on N "
            "require. Check the prior on N and the counts of unmarked animals."
        )

    def from_prior(self, values: Values, rows: int, generator: torch.Generator) -> Latents:
        model = self.model
        like = values["unseen"].new_empty(*values["unseen"].shape, rows)
        latents = self.rows.draw(values, like, generator)
        if self.rows.holds_arrival:
            groups = {trait.name: trait.draw(values, like, generator) for trait in latent_groups(model)}
            covariates = model.individuals.covariates(self.rows.traits(values, latents) | groups)
            log_shares = model.arrival.log_shares(values, covariates, like.new_zeros(()))[..., 0]
            latents[ARRIVAL] = categorical(log_shares.expand(*like.shape, -1), generator).to(like.dtype)
        return latents

    def smooth(self, values: Values, pools: State) -> Tensor:
        """A surrogate for the log likelihood, (chain,), that is smooth in N."""
        chance, log_prior = self._evaluate(values, pools)
        return self._smooth(values, pools, chance) + log_prior

    def correction(self, values: Values, pools: State) -> Tensor:
        """The exact log likelihood less the smooth one."""
        chance, _ = self._evaluate(values, pools)
        total = values["unseen"].floor() + self.abundance.seen
        within = torch.minimum(total, pools["M"])
        log_mean = exact_log_mean(chance, self._rows(pools["M"]), self._real(within)).sum(2)
        exact = log_mean + self._log_ways(within) + self._log_spare(within, pools)
        return exact.where(total == within, -torch.inf).sum(1) - self._smooth(values, pools, chance)

    def rough(self, values: Values, sample: Latents, drawn_at: Values) -> Tensor:
        """The log likelihood with the pools' mean chances taken from a weighted sample, for finding the mode."""
        unmarked = Unmarked(self.rows, values, sample)
        with torch.no_grad():
            drawn = self._log_prior(drawn_at, sample, Unmarked(self.rows, drawn_at, sample))
        chances = self._chances(unmarked)
        weights = (self._log_prior(values, sample, unmarked) - drawn).expand(chances.shape[:3]).softmax(2)
        log_mean, total = ((chances * weights[..., None]).sum(2) + SMALLEST).log(), self._smooth_total(values)
        return ((self._real(total) * log_mean).sum(2) + self._log_ways(total)).sum(1)

    def animal_rows(self, values: Values, pools: State, generator: torch.Generator) -> tuple[AnimalRows, Tensor]:
        """Of pools just drawn: the animals never seen, and the number of them that were never present."""
        unseen = values["unseen"].floor()
        width = int(unseen.max()) + 1
        unmarked = Unmarked(self.rows, values, {name: x[:, :, :width] for name, x in pools["latents"].items()})
        came, option, arrival, departure = unmarked.draw_stays(generator)
        real = torch.arange(came.shape[2], device=came.device) < unseen[..., None]
        traits = {name: self.rows.chosen(x, option) for name, x in unmarked.traits.items()}
        return AnimalRows((real & came).double(), arrival, departure, traits), (real & ~came).sum(2).double()

    def _refuse_too_many(self, total: Tensor, width: int) -> None:
        if self.abundance.summed_out and (total > _FEW_ANIMALS + _MOST_FOR_EACH_SEEN * self.abundance.seen).any():
            raise InputError(
                f"N is poorly identified: the data allow {float(total.max()):,.0f} animals and more, and the augmented "
                "sampler needs a row for each. Bound N with max_N, give it a prior, or simplify the capture formula."
            )
        cells = total.numel() * self.count * width * self.rows.options * self.model.calendar.occasions
        what, remedy = f"Augmenting the population to {width:,} animals", "Bound N with max_N, or run fewer chains"
        require_room(NUMBERS_PER_CELL * cells, total.device, what, remedy)

    def _evaluate(self, values: Values, pools: State) -> tuple[Tensor, Tensor]:
        """Each row's chance, (chain, season, pool, row), and the log prior of all rows, (chain,)."""
        unmarked = Unmarked(self.rows, values, pools["latents"])
        chance = self._own(self._chances(unmarked))
        counts = torch.arange(chance.shape[3], device=chance.device) < self._rows(pools["M"])[..., None]
        return chance, self._log_prior(values, pools["latents"], unmarked).where(counts.flatten(2), 0.0).sum((1, 2))

    def _log_prior(self, values: Values, latents: Latents, unmarked: Unmarked) -> Tensor:
        return self.rows.log_prior(values, latents) + unmarked.arrival_chance.log()

    def _chances(self, unmarked: Unmarked) -> Tensor:
        """That a row does what each pool's real rows did, (chain, season, row, pool)."""
        never = 1 - unmarked.ever_seen()[..., None]
        if self.count == 1:
            return never
        counted = unmarked.counted().take_along_dim(self._occasions, 3).where(self._used[:, None], 0.5)
        return torch.cat([never, 1 - counted, counted], 3)

    def _own(self, chances: Tensor) -> Tensor:
        return chances.unflatten(2, (self.count, -1)).diagonal(dim1=2, dim2=4).mT

    def _smooth(self, values: Values, pools: State, chance: Tensor) -> Tensor:
        total = self._smooth_total(values)
        log_mean = smooth_log_mean(chance, self._rows(pools["M"]), self._real(total)).sum(2)
        return (log_mean + self._log_ways(total) + self._log_spare(total, pools)).sum(1)

    def _smooth_total(self, values: Values) -> Tensor:
        """Nearest to the whole part of the site over each unit, and level where that is zero."""
        unseen = values["unseen"]
        return torch.where(unseen < 1, unseen.square() / 2, unseen - 0.5) + self.abundance.seen

    def _real(self, total: Tensor) -> Tensor:
        return self._grows * total[..., None] + self._offset

    def _rows(self, limit: Tensor) -> Tensor:
        """One more than the limit implies, so that no pool is empty."""
        return self._real(limit) + 1

    def _log_ways(self, total: Tensor) -> Tensor:
        """The prior of N, and the ways of choosing from N the animals seen and those of each count."""
        arranged = (total + 1).lgamma()
        counts = (arranged[..., None] - (total[..., None] - self._counts + 1).lgamma()).sum(2)
        return self.abundance.log_prior(total) + arranged - (total - self.abundance.seen + 1).lgamma() + counts

    def _log_spare(self, total: Tensor, pools: State) -> Tensor:
        """log P(M | N), continued in a straight line where N exceeds M."""
        spare, mean = pools["M"] - total, self._mean_spare(total, pools["slack"])
        inside = spare.clamp(min=0)
        ways = (inside + _SPARE_SHAPE).lgamma() - (inside + 1).lgamma() + (spare - inside)
        return ways + inside * mean.log() - (inside + _SPARE_SHAPE) * (mean + _SPARE_SHAPE).log()

    @staticmethod
    def _mean_spare(total: Tensor, slack: Tensor) -> Tensor:
        return slack * total + _FEWEST_SPARE

    @staticmethod
    def _leading(x: Tensor, pools: int, rows: int) -> Tensor:
        return x.unflatten(2, (pools, -1))[:, :, :, :rows].flatten(2, 3).contiguous()
