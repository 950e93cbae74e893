"""The occasions as a horizontal axis, in the user's dates or numbers."""

from typing import Any

import numpy as np
from matplotlib import colormaps, dates
from matplotlib.axes import Axes

from torchcr.data.captures import Kind
from torchcr.results.clock import on_users_clock
from torchcr.results.plots.canvas import FAINT, GREY, Picture, label, legend, named_ticks, whole_ticks
from torchcr.results.record import FitData

_MOST_NAMED_SEASONS = 12
_DATE_FORMATS = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S"]


def named_or_last(fit: FitData, season: object) -> str:
    """The label of the season that the user named, for a figure with room for only one."""
    return fit.data.seasons[-1 if season is None else fit.season_index(season)].label


class Timeline:
    """One season's occasions. With several seasons and none chosen, all of them laid over one another."""

    def __init__(self, fit: FitData, season: object = None) -> None:
        self.model, self._seasons = fit.built, fit.data.seasons
        self.overlaid = season is None and len(self._seasons) > 1
        self.shown = range(len(self._seasons)) if self.overlaid else [fit.season_index(season)]
        self._dated = all(each.dates is not None for each in self._seasons)
        calendar = self.model.calendar
        moments = on_users_clock(self.model, calendar.within.nonzero()[0], calendar.times[calendar.within])
        self._moments = np.split(moments, calendar.lengths.cumsum()[:-1])
        name = self._seasons[self.shown[0]].label
        self.suffix = ", by season" if self.overlaid else f", {name}" if name else ""

    def x(self, season: int, elapsed: np.ndarray | None = None) -> np.ndarray:
        """Of the season's occasions, or of times since the first of them."""
        if elapsed is None:
            elapsed, moments = self._seasons[season].times, self._moments[season]
        else:
            moments = on_users_clock(self.model, np.full(len(elapsed), season), elapsed)
        if not self._dated:
            return elapsed if self.overlaid and self.model.data.time_unit != "occasion" else moments
        days = dates.date2num(moments)
        return days - self._shift(season) if self.overlaid else days

    def frame(self, axes: Axes, y: str, sampled: bool = False) -> None:
        """With `sampled`, marks along the axis show the occasions that were."""
        unit = self.model.data.time_unit
        if self._dated:
            # Ticks that start afresh each month would collide at its end, where they are only days apart.
            is_long = self.model.calendar.span.max() > 60 or unit != "day"
            locator = dates.AutoDateLocator(minticks=3, maxticks=7, interval_multiples=is_long)
            formatter = dates.ConciseDateFormatter(locator, formats=_DATE_FORMATS, show_offset=False)
            formatter.zero_formats = ["", "%b" if self.overlaid else "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
            axes.xaxis.set(major_locator=locator, major_formatter=formatter)
            years = dict.fromkeys(str(dates.num2date(day).year) for day in self.x(self.shown[0])[[0, -1]])
            x = "Date" if self.overlaid else f"Date, {' to '.join(years)}"
        else:
            x = "Time" if unit == "time unit" else unit.capitalize()
            x += " since the first occasion" if self.overlaid and unit != "occasion" else ""
            if (self.x(self.shown[0]) % 1 == 0).all():
                whole_ticks(axes)
        label(axes, x, y)
        if sampled and not self.overlaid:
            ticks = self.x(self.shown[0])[self._seasons[self.shown[0]].kinds != Kind.NONE]
            axes.plot(ticks, np.zeros(len(ticks)), marker=2, linestyle="", color=GREY, markersize=4,
                      transform=axes.get_xaxis_transform())  # fmt: skip

    def end_to_end(self, season: int) -> np.ndarray:
        """The season's occasions, on an axis where season s is centred on s. All seasons have one scale."""
        times = self._seasons[season].times
        return season + 0.84 * (times - times[-1] / 2) / self.model.calendar.span.max()

    def frame_end_to_end(self, axes: Axes, y: str) -> None:
        named_ticks(axes, [season.label for season in self._seasons])
        axes.tick_params(axis="x", length=0)
        between = np.arange(len(self._seasons) - 1) + 0.5
        axes.vlines(between, 0, 1, transform=axes.get_xaxis_transform(), color=FAINT, linewidth=0.8, zorder=0)
        label(axes, "Each season, from its first occasion to its last", y)

    def overlay(self, figure: Picture, curves: dict[int, tuple[np.ndarray, np.ndarray]]) -> None:
        """A line for each season, from dark for the earliest to light for the latest."""
        entries: list[tuple[Any, str]] = []
        for season, (x, y) in curves.items():
            colour = colormaps["viridis"](0.9 * season / (len(self._seasons) - 1))
            entries.append((figure.axes[0].plot(x, y, color=colour, linewidth=1.1)[0], self._seasons[season].label))
        named = np.linspace(0, len(entries) - 1, len(entries) if len(entries) <= _MOST_NAMED_SEASONS else 6)
        legend(figure, [entries[index] for index in named.round().astype(int)])

    def _shift(self, season: int) -> float:
        """Days that bring a season to the first one's year, at the nearest time of year."""
        start, origin = (float(dates.date2num(self._seasons[s].dates[0])) for s in (season, 0))  # type: ignore[index]
        return round(round((start - origin) / 365.25) * 365.25)
