"""`fit.plot`."""

from collections.abc import Sequence
from typing import Any

from torchcr.errors import InputError
from torchcr.results.plots import animals, checks, linked, mixtures, population, rates, sampling, seasons
from torchcr.results.plots.canvas import Picture
from torchcr.results.record import FitData
from torchcr.results.rows import by_occasion, rows_of
from torchcr.results.states import plots as states

_MOST_PANELS = 12


class Plots:
    """Each method returns a matplotlib figure: `.savefig(path)` saves it, `.show()` opens it, a notebook displays it.

    With several seasons `season=` chooses one. Lines and dots are posterior medians, with 95% intervals.
    """

    def __init__(self, fit: FitData) -> None:
        self._fit = fit

    def abundance(self, season: object = None) -> Picture:
        """The number present on each occasion; in a closed population, `total`."""
        if not by_occasion(self._fit, "present"):
            return self.total(season)
        whose = "Marked animals" if self._fit.built.marked_share else "Animals"
        return population.over_time(self._fit, "present", season, f"{whose} present", "Animals")

    def total(self, season: object = None) -> Picture:
        """The posterior of N, and of the passage population; with several seasons and none chosen, their trend."""
        fit = self._fit
        if "N" not in fit.posterior:
            raise InputError("A Cormack–Jolly–Seber model does not estimate numbers. Fit a JollySeber model for them.")
        if season is None and len(fit.data.seasons) > 1:
            return self.trends("N")
        label = fit.data.seasons[fit.season_index(season)].label
        rows = [f"{name}[{label}]" if label else name for name in ("passage", "N") if name in fit.posterior]
        return population.posterior(
            fit, rows, "All animals, and marked ones (N)" if len(rows) > 1 else "Animals in all"
        )

    def posterior(self, names: str | Sequence[str]) -> Picture:
        """The posterior of rows of the summary, such as "stay[seen]", or of every row of "stay"."""
        return population.posterior(self._fit, self._rows(names), "Posterior")

    def arrivals(self, season: object = None) -> Picture:
        """The share of the animals that arrived before each occasion; under a gamma process, its density."""
        fit = self._fit
        if "arrivals" not in fit.posterior:
            raise InputError("Only a Jolly–Seber model has arrivals.")
        if "arrival_density" in fit.posterior:
            return mixtures.arrival_density(fit, season)
        if season is None and len(fit.data.seasons) > 1:
            return population.arrived(fit)
        if not (shares := by_occasion(fit, "arrival_share")):
            return population.over_time(fit, "arrivals", season, "Arrivals", "Animals", line=False)
        whole = "each group" if shares[0].kind else "the marked animals" if fit.built.marked_share else "all animals"
        return population.over_time(fit, "arrival_share", season, "Arrivals", f"Share of {whole}", line=False)

    def stays(self, season: object = None) -> Picture:
        """The share of the seen and the unseen that stayed longer than each time; in a gamma process, by occasions."""
        if "occasions_present" in self._fit.posterior:
            return mixtures.occasions_present(self._fit, season)
        return population.stays(self._fit, season)

    def survival(self, against: str | None = None, season: object = None) -> Picture:
        """Survival for one unit of time, against "time", "age" or a covariate; by default the first that it has."""
        return rates.probability(self._fit, "survival", against, season)

    def capture(self, against: str | None = None, season: object = None) -> Picture:
        """Capture probability, as `survival`."""
        return rates.probability(self._fit, "capture", against, season)

    def resight(self, against: str | None = None, season: object = None) -> Picture:
        """Resighting probability, as `survival`."""
        return rates.probability(self._fit, "resight", against, season)

    def moves(self, against: str | None = None, season: object = None) -> Picture:
        """The transition matrix, averaged over whatever it varies with; or the moves against "time"."""
        return states.moves(self._fit, against, season)

    def spline(self, role: str = "capture", season: object = None) -> Picture:
        """The curve that a formula's spline adds to its straight line, and the spline's coefficients."""
        return rates.spline(self._fit, role, season)

    def groups(self, season: object = None) -> Picture:
        """The prior and posterior of each unknown number of groups; by default in the last season."""
        return mixtures.numbers(self._fit, season)

    def total_given_groups(self, season: object = None) -> Picture:
        """N given each well-supported number of groups, beside N averaged over them; by default in the last season."""
        return mixtures.total_given_groups(self._fit, season)

    def group_shares(self, role: str | None = None, number: int | None = None, **values: Any) -> Picture:
        """Each latent group's share against its probability, given their `number`, by default the likeliest.

        `values` are covariates as for `predict`, such as `time=10, age=1`.
        """
        return mixtures.shares(self._fit, role, number, values)

    def histories(self, season: object = None) -> Picture:
        """The capture histories; by default the last season's."""
        return animals.histories(self._fit, season)

    def path(self, animal: object = None, season: object = None) -> Picture:
        """One animal's changing covariate, and its chance of being present; by default the one measured most often."""
        return animals.path(self._fit, animal, season)

    def check(self, name: str = "captures per occasion", season: object = None) -> Picture:
        """A row of `fit.check()`: the real study against the simulated ones."""
        return checks.check(self._fit, name, season)

    def traces(self, names: str | Sequence[str] | None = None) -> Picture:
        """A few chains' draws in a band of the rest, and each chain's ranks, all of one shade if the chains agree."""
        return sampling.traces(self._fit, None if names is None else self._rows(names))

    def prior_posterior(self, names: str | Sequence[str] | None = None) -> Picture:
        """Prior against posterior. Where they are alike, the data say little."""
        return sampling.prior_posterior(self._fit, None if names is None else self._rows(names))

    def trends(self, name: str = "N") -> Picture:
        """A quantity in each season, such as "N", "stay", "arrival_day" or "survival_probability"."""
        return seasons.trends(self._fit, name)

    def seasons(self) -> Picture:
        """In a robust design: the numbers alive, attending and recruited in each season."""
        return linked.numbers(self._fit)

    def between_seasons(self, against: str | None = None, role: str = "between_survival") -> Picture:
        """In a robust design: survival between seasons and absence; or one formula's curve `against` a covariate."""
        return linked.chances(self._fit) if against is None else rates.probability(self._fit, role, against, None)

    def in_season(self, quantity: str | None = None, season: object = None) -> Picture:
        """After `smc`: "N", "present" or "arrived", as it was estimated after each occasion."""
        return seasons.in_season(self._fit, quantity, season)

    def __repr__(self) -> str:
        return f"Figures of this fit: {', '.join(f'{name}()' for name in vars(Plots) if not name.startswith('_'))}"

    def _rows(self, names: str | Sequence[str]) -> list[str]:
        names = [names] if isinstance(names, str) else names
        rows = [row for name in names for row in rows_of(self._fit, name) or [name]]
        for row in rows:
            self._fit.draws(row)
        if not 0 < len(rows) <= _MOST_PANELS:
            raise InputError(
                f"A figure has room for 1 to {_MOST_PANELS} rows of the summary, and these are {len(rows)}."
            )
        return rows
