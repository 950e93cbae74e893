"""The transition probabilities of a fit: as reported, and at covariate values of the user's choosing."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcr.design.formulas.formula import FROM, TO
from torchcr.errors import FitWarning, InputError, suggest
from torchcr.model.states.chain import StateChain
from torchcr.readers.cells.dates import occasion_label
from torchcr.results.coordinates import Coordinates
from torchcr.results.predict import STATISTICS, Design, row_names, summarised
from torchcr.results.record import FitData
from torchcr.results.rows import coordinates
from torchcr.results.terms import Terms

_NUMBERS_AT_ONCE = 4_000_000


def chain_of(fit: FitData) -> StateChain:
    chain = fit.built.state_chain
    if chain is None:
        raise InputError("This model has no states. Read the data with states=True, or make a category a MarkovChain.")
    return chain


def reported_moves(fit: FitData) -> tuple[np.ndarray, list[Coordinates]]:
    """Draws of ψ, (draw, case, from, to), and the season, occasion and class of each case."""
    chain = chain_of(fit)
    if (size := len(chain.levels)) < 2:
        raise InputError("The data have one state, so there are no moves.")
    draws = fit.posterior[chain.transitions.name.replace("/", "_")].to_numpy()
    cases = list(coordinates(fit, chain.transitions.name).values())[:: size**2]
    return draws.reshape(-1, len(cases), size, size), [at._replace(labels=at.labels[:-2]) for at in cases]


def moves_in_common(fits: list[FitData]) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Each row of ψ in the fit that has most, and every fit's draws of it. A constant ψ serves each occasion."""
    chains = [chain for fit in fits if (chain := fit.built.state_chain) and len(chain.levels) > 1]
    if len(chains) < len(fits):
        return
    tables = [coordinates(fit, chain.transitions.name) for fit, chain in zip(fits, chains, strict=True)]
    by_move: list[dict[tuple[str, ...], dict[str, Coordinates]]] = [defaultdict(dict) for _ in fits]
    for own, table in zip(by_move, tables, strict=True):
        for row, at in table.items():
            own[at.labels[-2:]][row] = at
    matches = {
        row: [[other for other, place in own[at.labels[-2:]].items() if _holds(place, at)] for own in by_move]
        for row, at in max(tables, key=len).items()
    }
    if any(len(rows) != 1 for each in matches.values() for rows in each):
        message = (
            "The moves are not averaged, because the models have different states or divide the animals differently."
        )
        warnings.warn(message, FitWarning, stacklevel=4)
        return
    for row, each in matches.items():
        yield row, [fit.draws(rows[0]).ravel() for fit, rows in zip(fits, each, strict=True)]


def _holds(wide: Coordinates, narrow: Coordinates) -> bool:
    in_time = wide.season in (None, narrow.season) and wide.occasion in (None, narrow.occasion)
    return in_time and set(wide.kind.split(",")) <= set(narrow.kind.split(","))


def predict_moves(
    fit: FitData, table: pd.DataFrame | Mapping | None, crossed: Mapping[str, Any], draws: bool
) -> pd.DataFrame:
    """As `predict`, with a row for every move or for those named by `from` and `to`."""
    transitions = chain_of(fit).transitions
    if isinstance(table, Mapping):
        crossed, table = {**table, **crossed}, None
    if isinstance(table, pd.DataFrame) and {"from", "to"} & set(table):
        raise InputError("Every row of the table gets every move. Leave out its from and to, or give them by name.")
    levels, crossed = transitions.levels, dict(crossed)
    origins, destinations = (_states(crossed.pop(end, levels), levels) for end in ("from", "to"))
    design = Design(fit, Terms(fit, "transition"), table, crossed, over_groups=False)
    moves, found = np.argwhere(transitions.moves.free) * 1.0, []
    at_once = max(1, _NUMBERS_AT_ONCE // (len(fit.values["transition"]) * len(levels) ** 2))
    for start in range(0, len(design.rows), at_once):
        rows = slice(start, start + at_once)
        predicted = np.concatenate([design.logits(rows, {FROM: i, TO: j}) for i, j in moves], 2)
        matrices = transitions.matrix(torch.from_numpy(predicted)).numpy()
        chances = matrices[:, :, origins][:, :, :, destinations].reshape(len(matrices), -1)
        found.append(chances if draws else summarised(chances).T)
    ends = pd.DataFrame([(levels[i], levels[j]) for i in origins for j in destinations], columns=["from", "to"])
    asked = design.rows.merge(ends, how="cross") if len(design.rows.columns) else ends
    if draws:
        return pd.DataFrame(np.hstack(found), columns=row_names(asked, "transition")).rename_axis("draw")
    return pd.concat([asked, pd.DataFrame(np.hstack(found).T, columns=STATISTICS)], axis=1)


def _states(asked: Any, levels: tuple[str, ...]) -> list[int]:
    labels = [occasion_label(each) for each in (asked if pd.api.types.is_list_like(asked) else [asked])]
    for label in labels or [""]:
        if label not in levels:
            raise InputError(f"The fit has no state '{label}'. {suggest(label, levels)}")
    return [levels.index(label) for label in labels]
