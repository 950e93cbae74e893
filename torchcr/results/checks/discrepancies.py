"""The papers' discrepancies, which depend on the parameters as well as the data. Each is (study,)."""

import numpy as np
import torch
from scipy import sparse
from scipy.special import gammaln, xlog1py, xlogy
from torch import Tensor

from torchcr.design.histories import by_season
from torchcr.design.sites import Values
from torchcr.likelihood.tables import Tables
from torchcr.model.covariates.changing import ChangingCovariate
from torchcr.model.model import JUST_SEEN, MARKED, UNMARKED, Model
from torchcr.model.simulator import draw_traits
from torchcr.ops.precision import SMALLEST
from torchcr.ops.random import categorical
from torchcr.population.padded_histories import log_detection
from torchcr.results.checks.detections import Detections


def history_rows(model: Model, tables: Tables, population: int) -> Tensor:
    """Terms of log P(history) for each way into a detection and each way out of it: (way, cell, profile).

    In: first, after the occasion before, after a gap. Out: never seen again, seen next time, after a gap, lost.
    """
    shape = tables.backward.shape
    caught, missed = (
        [table[state].expand(shape) for state in model.table_of_state]
        for table in (tables.log_caught, tables.log_missed)
    )
    step = missed[MARKED] + tables.rates.log_survival
    before = step.cumsum(3) - step
    first = tables.log_weight[..., None, None] + tables.log_first + caught[UNMARKED]
    leaving = -before - missed[MARKED]
    into = [first, before + caught[JUST_SEEN], before + caught[MARKED]]
    out = [(tables.backward + SMALLEST).log(), leaving, leaving + (missed[JUST_SEEN] - missed[MARKED]).roll(-1, 3)]
    ways = torch.stack([way[:, :, :population, :, 0].mT for way in (*into, *out, torch.zeros_like(before))])
    return ways.flatten(1, 3)


def log_likelihood(model: Model, rows: Tensor, ever_seen: Tensor, detections: Detections) -> np.ndarray:
    """The mean over the animals seen of log P(history | seen), with every individual covariate summed out."""
    follows = np.diff(detections.occasion, prepend=0) == 1
    into = np.where(detections.is_first, 0, 2 - follows)
    out = np.where(detections.lost, 6, np.where(detections.is_last, 3, 5 - np.roll(follows, -1)))
    index = np.column_stack([into, out]) * rows.shape[1] + detections.cell[:, None]
    starts, terms = 2 * np.append(np.flatnonzero(detections.is_first), len(into)), rows.flatten(0, 1).numpy()
    picked = sparse.csr_array((np.ones(index.size), index.ravel(), starts), (len(starts) - 1, len(terms)))
    each = torch.from_numpy(picked @ terms).logsumexp(1).numpy()
    if not model.given_first_capture:
        each = each - ever_seen.log().numpy().ravel()[detections.cohort[detections.is_first]]
    return detections.mean_by_study(each, detections.is_first)


def log_binomial(count: np.ndarray, total: np.ndarray, chance: np.ndarray) -> np.ndarray:
    ways = gammaln(total + 1) - gammaln(count + 1) - gammaln(total - count + 1)
    return ways + xlogy(count, chance) + xlog1py(total - count, -chance)


def complete_log_likelihood(
    model: Model, values: Values, detections: Detections, generator: torch.Generator
) -> np.ndarray:
    """The mean over the animals seen of log P(history, arrival, departure), with the two ends drawn given the history.

    Between captures a changing covariate takes its forecast, and a trait that is not measured is drawn afresh.
    """
    studies, seasons, occasions = detections.shape
    tensor, starts = model.calendar.tensor, np.flatnonzero(detections.is_first)
    if not len(starts):
        return np.full(studies, np.nan)
    animals = by_season(np.arange(len(starts)), detections.cohort[starts], studies * seasons)
    animals = animals.reshape(studies, seasons, -1)

    def of(per_animal: np.ndarray) -> Tensor:
        return tensor(per_animal[animals])

    def dense(per_detection: np.ndarray | float) -> Tensor:
        table = np.full((len(starts), occasions), np.nan)
        table[detections.animal, detections.occasion] = per_detection
        return of(table)

    first, last = of(detections.occasion[starts]), of(detections.occasion[detections.is_last])
    known = {name: of(x[starts]) for name, x in detections.measured.items()}
    traits = draw_traits(model, values, first.double(), generator, known)
    traits |= {"age": first.double() * (not model.closed)} if model.individuals.arrival_occasion else {}
    changing = {}
    for covariate in model.changing:
        shift = covariate.shift(values, covariate.design(traits))[..., None]
        forecast = _forecast(covariate, values, dense(detections.measured[covariate.name]) - shift)
        changing[covariate.name] = (forecast + shift)[..., None]
    rates = model.rates(values, traits, changing)
    log_survival = rates.log_survival[..., 0]
    detection = log_detection(model, values, rates.covariates, dense(1.0) == 1)[..., 0]
    through = (detection + log_survival).cumsum(3) - log_survival
    t, lost = tensor(np.arange(occasions)), of(detections.lost[detections.is_last])[..., None]
    may_arrive = t == first[..., None] if model.given_first_capture else t <= first[..., None]
    arrival = torch.where(may_arrive, rates.log_entry[..., 0] - through + detection, -torch.inf)
    leaving = torch.where(lost, (t == last[..., None]).double(), -log_survival.expm1() * (t >= last[..., None]))
    ends = (arrival, through + leaving.log())
    each = sum(end.take_along_dim(categorical(end, generator)[..., None], 3)[..., 0].numpy() for end in ends)
    return detections.mean_by_study(np.asarray(each)[animals >= 0], detections.is_first)


def _forecast(covariate: ChangingCovariate, values: Values, measured: Tensor) -> Tensor:
    """E x_t given the latest measurement up to t, (study, season, animal, occasion)."""
    calendar = covariate.calendar
    latest = torch.where(measured.isnan(), -1, calendar.tensor(np.arange(calendar.occasions))).cummax(3).values
    times, source = calendar.tensor(calendar.times)[None, :, None], latest.clamp(min=0)
    mean, _ = covariate.step(values, measured.gather(3, source), times - times.take_along_dim(source, 3))
    return torch.where(latest < 0, covariate.on_arrival(values)[0][:, :, None], mean)
