"""When each season's animals had arrived, and how the seasons' results change over the years."""

import torch
from torch import Tensor

from torchcr.design.calendar import Calendar
from torchcr.design.formulas.season_variables import season_days, season_years
from torchcr.design.quantities import Axis, Quantity

_SHARES = (0.1, 0.5, 0.9)
_WITH_TRENDS = ("N", "passage", "stay", "arrival_day")


class OverSeasons:
    def __init__(self, calendar: Calendar) -> None:
        self._seasons, self._days = calendar.season_axes, calendar.tensor(season_days(calendar))[None]
        self._shares, years = calendar.tensor(_SHARES), season_years(calendar.data)
        self._slope = None if years is None else calendar.tensor((years - years.mean()) / (len(years) * years.var()))

    def arrival_days(self, arrivals: Tensor) -> list[Quantity]:
        """From `arrivals`, (chain, season, occasion), each taken to be spread over the interval before its occasion.

        A share that was already there on the first occasion gets that occasion's day.
        """
        if not self._seasons:
            return []
        arrived = arrivals.cumsum(2)
        wanted = arrived[..., -1:] * self._shares
        after = torch.searchsorted(arrived, wanted)
        early, late = (self._days.take_along_dim(occasion, 2) for occasion in ((after - 1).clamp(min=0), after))
        days = late - (late - early) * (arrived.gather(2, after) - wanted) / arrivals.gather(2, after)
        shares = Axis("arrived_share", tuple(f"{share:.0%}" for share in _SHARES))
        return [Quantity("arrival_day", days, (*self._seasons, shares))]

    def trends(self, quantities: list[Quantity]) -> list[Quantity]:
        """In each draw, the least-squares slope of the seasons' values on their years."""
        if self._slope is None:
            return []
        return [
            Quantity(f"{each.name}_trend", each.draws.movedim(1, -1) @ self._slope, each.axes[1:])
            for each in quantities
            if each.name in _WITH_TRENDS
        ]
