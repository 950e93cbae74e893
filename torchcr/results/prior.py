"""What the priors alone imply."""

import numpy as np
import pandas as pd
import torch

from torchcr.data.captures import Captures
from torchcr.design.histories import by_season
from torchcr.design.sites import Values
from torchcr.errors import InputError, whole_number
from torchcr.inference.memory import in_batches
from torchcr.model.families import Family
from torchcr.model.model import Model
from torchcr.model.simulator import generate_animals

_ANIMALS, _FEWEST_IN_A_SEASON, _CELLS_AT_ONCE = 200, 10, 500_000
_HISTOGRAM_DRAWS = (500, 4000)


def prior_predictive(model: Family, data: Captures, draws: int = 500, seed: int = 0) -> pd.DataFrame:
    """A row for each draw from the priors: what a study on these occasions would find, and the parameters.

    The default prior of N is improper, so the findings are for an animal: `share_seen`, and of those seen
    `share_seen_again`, `detections` and `stay`. `attrs["observed"]` has the real study's, where they are known.
    """
    if not (isinstance(model, Family) and isinstance(data, Captures)):
        raise InputError("prior_predictive takes a model, such as JollySeber(), and then data from read_captures.")
    whole_number("draws", draws, 1)
    whole_number("seed", seed, 0)
    built, generator = Model(model, data, torch.device("cpu")), torch.Generator("cpu").manual_seed(seed)
    values = built.complete(built.space.draw(draws, generator))
    count = max(_FEWEST_IN_A_SEASON, _ANIMALS // built.calendar.seasons)
    at_once = max(1, _CELLS_AT_ONCE // (count * built.calendar.within.size))
    findings = pd.concat([_findings(built, some, count, generator) for some in in_batches(values, at_once)])
    table = pd.concat([findings.reset_index(drop=True), _reported(built, values)], axis=1).rename_axis("draw")
    detections = built.histories.detections
    table.attrs["observed"] = {"share_seen_again": float((detections > 1).mean()), "detections": detections.mean()}
    return table


def prior_rows(model: Model) -> pd.DataFrame:
    """Prior draws of the summary's headline parameters, enough for a histogram."""
    draws = int(np.clip(_CELLS_AT_ONCE // model.calendar.within.size, *_HISTOGRAM_DRAWS))
    draws = _HISTOGRAM_DRAWS[0] if model.structures else draws  # a mixture's report is costly
    return _reported(model, model.complete(model.space.draw(draws, torch.Generator("cpu").manual_seed(0))))


def _reported(model: Model, values: Values) -> pd.DataFrame:
    size, quantities = len(next(iter(values.values()))), [q for q in model.report(values) if q.headline]
    draws = torch.cat([q.draws.reshape(len(q.draws), -1).expand(size, -1) for q in quantities], 1)
    return pd.DataFrame(draws.numpy(), columns=[row for quantity in quantities for row in quantity.rows])


def _findings(model: Model, values: Values, count: int, generator: torch.Generator) -> pd.DataFrame:
    calendar, histories, marked_on = model.calendar, model.histories, None
    if model.given_first_capture:
        evenly = (np.arange(count) * histories.seen[:, None]) // count
        firsts = np.sort(by_season(histories.first, histories.season, calendar.seasons))[:, ::-1]
        marked_on = calendar.tensor(np.take_along_axis(firsts, evenly, 1))[None]
    animals = generate_animals(model, values, count, generator, marked_on)
    detections = animals.detected.sum(3).double()
    seen = (detections > 0).double()
    stay = (animals.present * calendar.tensor(calendar.stay_weights)[:, None]).sum(3)
    totals = {"share_seen_again": detections > 1, "detections": detections} | ({} if model.closed else {"stay": stay})
    findings = {} if model.given_first_capture else {"share_seen": seen.mean((1, 2))}
    findings |= {name: (each * seen).sum((1, 2)) / seen.sum((1, 2)) for name, each in totals.items()}
    return pd.DataFrame({name: each.numpy() for name, each in findings.items()})
