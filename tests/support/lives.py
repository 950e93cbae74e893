"""A robust design by brute force: every class, season of recruitment, path of states and stay. It shares no code."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import product
from math import lgamma, log

import numpy as np
import pandas as pd


@dataclass
class Lives:
    """Each rate is a function of the animal, a dict of its class with "recruited" added, and of the season."""

    occasions: list  # for each season, a letter for each occasion: c for capture, r for resight, n for none
    classes: list  # (share of the recruits, dict)
    recruitment: object
    survival: object  # to the next season
    capture: object  # also of the occasion, and of the occasions since arrival
    leaves: object = None
    stays_away: object = None
    staying: object = None  # within a season, where that is open
    resight: float = 0.0
    recorded: object = field(default=lambda animal, season: animal)  # what a capture shows of the class
    sites: str = "x"  # a state that moves between seasons; the rates find the season's own in animal["site"]
    entry: object = field(default=lambda site, season: 1.0)
    move: object = field(default=lambda animal, season, site: 1.0)  # after the season

    def visit(self, animal, season, history, marked, lost):
        kinds, total = self.occasions[season], 0.0
        size = len(kinds)
        for arrival, departure in product(range(size), repeat=2):
            is_closed = self.staying is None
            if arrival > departure or (is_closed and arrival) or (is_closed and departure < size - 1 and not lost):
                continue
            if any(history[:arrival]) or any(history[departure + 1 :]) or (lost and not history[departure]):
                continue
            chance = 1.0 if is_closed else self.staying(animal, season) ** (departure - arrival) / size
            if not (is_closed or lost or departure == size - 1):
                chance *= 1 - self.staying(animal, season)
            for t in range(arrival, departure + 1):
                has_mark = marked or any(history[:t])
                p = {"c": self.capture(animal, season, t, t - arrival), "r": self.resight * has_mark, "n": 0}[kinds[t]]
                chance *= p if history[t] else 1 - p
            total += chance
        return total

    def paths(self, visits, lost=False, known=None):
        """(chance, animal, states) for each way to give these visits, which are histories by season."""
        seasons, last = len(self.occasions), max(visits, default=-1)
        known = dict(known or {})
        noted = known.pop("site", {})
        routes = product(self.sites, repeat=seasons)
        for (share, own), recruited, route in product(self.classes, range(seasons), routes):
            animal = own | {"recruited": recruited, "route": route}
            if any(self.recorded(animal, min(visits))[name] != value for name, value in known.items()):
                continue
            if any(route[s] != site for s, site in noted.items()):
                continue
            for later in product("AaD" if self.leaves else "AD", repeat=seasons - recruited - 1):
                states = "U" * recruited + "A" + "".join(later)
                if any(states[s] != "A" for s in visits) or "D" in states.rstrip("D"):
                    continue
                if any(site != self.sites[0] for site, state in zip(route, states, strict=True) if state in "UD"):
                    continue
                chance = share * self.recruitment(animal, recruited) * self.entry(route[recruited], recruited)
                for s in range(recruited, seasons):
                    if lost and s > last:
                        chance *= states[s] == "D"
                        continue
                    before, now = (animal | {"site": route[k]} for k in (s - 1, s))
                    if s > recruited and states[s - 1] != "D":
                        chance *= self._step(before, now, s, states[s - 1], states[s])
                    if states[s] == "A":
                        history = visits.get(s, [0] * len(self.occasions[s]))
                        chance *= self.visit(now, s, history, any(k < s for k in visits), lost and s == last)
                yield chance, animal, states

    def _step(self, before, now, season, left, reached):
        alive = self.survival(before, season - 1)
        rule = self.stays_away if left == "a" and self.stays_away else self.leaves
        absent, moved = rule(now, season) if rule else 0.0, self.move(before, season - 1, now["site"])
        return {"D": 1 - alive, "a": alive * moved * absent, "A": alive * moved * (1 - absent)}[reached]

    def chance(self, *record):
        return sum(chance for chance, _, _ in self.paths(*record))

    def log_likelihood(self, records):
        """With N summed out under the prior 1/N."""
        size = len(records)
        return sum(log(self.chance(*record)) for record in records) + lgamma(size) - size * log(1 - self.chance({}))

    def expected(self, record, count):
        """The posterior mean of count(animal, states), which gives a dict of numbers."""
        total, sums = self.chance(*record), Counter()
        for chance, animal, states in self.paths(*record):
            for name, value in count(animal, states).items():
                sums[name] += value * chance / total
        return sums

    def expected_in_all(self, records, count):
        never = self.chance({})
        sums = Counter({k: v * len(records) * never / (1 - never) for k, v in self.expected(({},), count).items()})
        for record in records:
            sums.update(self.expected(record, count))
        return sums

    def tables(self, records, labels):
        """Captures and occasions, as `read_captures` takes them with season="year"."""
        rows = []
        for number, (visits, lost, known) in enumerate(records):
            detections = [(s, t) for s, history in sorted(visits.items()) for t in np.flatnonzero(history)]
            for s, t in detections:
                row = {"id": f"a{number}", "year": labels[s], "time": t, "lost": int(lost and (s, t) == detections[-1])}
                row |= known if s == min(visits) else {}
                rows.append(row | ({"site": known["site"].get(s)} if "site" in known else {}))
        kinds = {"c": "capture", "r": "resight", "n": "none"}
        occasions = [
            {"year": label, "time": t, "kind": kinds[kind], "rain": 0.5 * s * s}
            for s, (label, own) in enumerate(zip(labels, self.occasions, strict=True))
            for t, kind in enumerate(own)
        ]
        return pd.DataFrame(rows), pd.DataFrame(occasions)
