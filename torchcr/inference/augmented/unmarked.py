"""The forward filter of animals that have not been caught, given their covariates."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchcr.design.sites import Values
from torchcr.inference.augmented.rows import Latents, Rows
from torchcr.ops.precision import SMALLEST
from torchcr.ops.random import categorical
from torchcr.ops.scan import scan


class Unmarked:
    """λ_1 = β_1,  λ_{t+1} = β_{t+1} + λ_t (1 − p_t) s_t,  over (chain, season, animal, occasion)."""

    def __init__(self, rows: Rows, values: Values, latents: Latents) -> None:
        model, count = rows.model, next((x.shape[2] for x in latents.values()), 1)
        self._rows, self._values = rows, values
        self.traits, log_weight, self._rates = rows.describe(values, latents, count)
        self._weight, never = log_weight.exp(), log_weight.new_zeros(1, 1, 1, 1, 1)
        self._logit = model.detection.logit(values, self._rates.covariates, never, never)[..., 0]
        self._log_entry, self._log_survival = self._rates.log_entry[..., 0], self._rates.log_survival[..., 0]
        chains, calendar = len(next(iter(values.values()))), model.calendar
        shape = (chains, calendar.seasons, count * rows.options, calendar.occasions)
        entry, staying = self._log_entry.exp(), (-self._logit).sigmoid() * self._log_survival.exp()
        source, decay = (x.expand(shape).movedim(3, 0).contiguous() for x in (entry * staying, staying))
        self._present = scan(source, decay, None).movedim(0, 3) + entry

    @cached_property
    def arrival_chance(self) -> Tensor:
        """Of the arrival occasion that a row holds, if it holds one: (chain, season, row)."""
        if not self._rows.holds_arrival:
            return self._weight.new_ones(1, 1, 1)
        return self._by_row(self._log_entry.exp()).sum(3) + SMALLEST

    def ever_seen(self) -> Tensor:
        """p* of each row, (chain, season, row)."""
        return self._by_row(self._present * self._logit.sigmoid()).sum(3) / self.arrival_chance

    def counted(self) -> Tensor:
        """ζ of each row, (chain, season, row, occasion)."""
        chance = self._rows.model.detection.counted(self._values, self._rates.covariates)[..., 0]
        return self._by_row(self._present * chance) / self.arrival_chance[..., None]

    def never_present(self) -> Tensor:
        """The chance of coming and going between the occasions, (chain, season, row)."""
        absent = (self.arrival_chance - self._by_row(self._log_entry.exp()).sum(3)).clamp(min=0)
        return absent * (not self._rows.model.arrival.covers_everyone)

    def stay_chances(self, arrival: Tensor, departure: Tensor) -> Tensor:
        """For a single row, the chance of each option with each stay, unseen: (chain, season, option, stay)."""
        step = logsigmoid(-self._logit) + self._log_survival
        before = step.cumsum(3) - step
        log_chance = (self._log_entry - before)[..., arrival] + (before + logsigmoid(-self._logit))[..., departure]
        return log_chance.exp() * -self._log_survival.expm1()[..., departure] * self._weight[:, :, 0, :, None]

    def draw_stays(self, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For rows never seen: whether each was present at all, and its option, arrival and departure."""
        rows, occasions = self._rows, self._present.shape[3]
        ending = self._present * (-self._logit).sigmoid() * -self._log_survival.expm1()
        ending = (rows.by_option(ending) * self._weight[..., None]).flatten(3)
        absent = self.never_present().expand(ending.shape[:3])[..., None]
        end = categorical(torch.cat([ending, absent], 3).log(), generator)
        came = (end < ending.shape[3]) | rows.model.arrival.covers_everyone
        end = end.where(end < ending.shape[3], 0)
        option, departure = end // occasions, end % occasions
        step = logsigmoid(-self._logit) + self._log_survival
        log_weights = rows.chosen(self._log_entry - step.cumsum(3) + step, option)
        possible = torch.arange(occasions, device=end.device) <= departure[..., None]
        return came, option, categorical(log_weights.where(possible, -torch.inf), generator), departure

    def _by_row(self, x: Tensor) -> Tensor:
        x = self._rows.by_option(x)
        return x[:, :, :, 0] if self._rows.options == 1 else (x * self._weight[..., None]).sum(3)
