"""The checks' statistics and replicates, against loops over animals and against enumeration."""

from functools import cache
from itertools import product

import numpy as np
import pytest
import torch
from scipy.stats import chisquare, ttest_ind

import torchcr as cr
from tests.results.studies import captures, quick_fit
from tests.support.brute_force import Animal
from tests.support.tiny_studies import STUDIES
from torchcr.model.model import Model
from torchcr.results.checks import discrepancies, replicates
from torchcr.results.checks.detections import Detections
from torchcr.results.checks.seen import SeenAnimals
from torchcr.results.checks.statistics import history_statistics

FIXED = [name for name in STUDIES if "changing" not in name]
CHANGING = ["changing covariate in capture too", "recaptures only, with the changing covariate"]
TOTAL = 50_000


def score(tables):
    """Mantel and Haenszel's, from each occasion's outcomes in two groups."""
    excess = variance = 0
    for one, other in tables:
        if one and other:
            total, rate = len(one) + len(other), np.mean(one + other)
            excess += sum(one) - len(one) * rate
            variance += len(one) * len(other) * rate * (1 - rate) / (total - 1)
    return excess / np.sqrt(variance)


def test_the_scores_equal_a_loop_over_animals():
    table = captures(animals=300)[0]
    model = Model(cr.JollySeber(), cr.read_captures(table), torch.device("cpu"))
    found = history_statistics(Detections.observed(model), model.calendar.kinds > 0)
    seen, times = [set(own) for _, own in table.groupby("id")["time"]], range(1, 9)

    def compared(taking_part, in_first_group, outcome):
        return score(
            [[outcome(h, t) for h in seen if taking_part(h, t) and in_first_group(h, t) == side] for side in (1, 0)]
            for t in times
        )

    transients = compared(lambda h, t: t in h, lambda h, t: min(h) < t, lambda h, t: max(h) > t)
    response = compared(lambda h, t: min(h) <= t < max(h), lambda h, t: t in h, lambda h, t: t + 1 in h)
    lasting = compared(lambda h, t: True, lambda h, t: min(h) < t, lambda h, t: t in h)
    for name, value in (("transients", transients), ("trap response", response), ("lasting trap response", lasting)):
        np.testing.assert_allclose(found[name], value)
    np.testing.assert_array_equal(found["captures per animal"][0], np.bincount(list(map(len, seen)), minlength=13)[1:])


def test_the_m_array_counts_each_release_once():
    table = captures(animals=100)[0]
    m_array = quick_fit(cr.CormackJollySeber(), table, draws=4).m_array()
    following = table.groupby("id")["time"].shift(-1)
    for release, column in product(range(1, 8), [*range(2, 9), "never"]):
        next_seen = following.isna() if column == "never" else following == column
        assert m_array.loc[str(release), str(column)] == (next_seen & (table["time"] == release)).sum()
    assert m_array["released"].equals(m_array.drop(columns="released").sum(axis=1).rename("released"))


@pytest.mark.parametrize("name", FIXED)
def test_the_log_likelihood_equals_enumeration(name):
    study = STUDIES[name]
    likelihood, values = study.likelihood(2)
    model, tables, process = likelihood.model, likelihood.tabulator(values), study.process
    rows = discrepancies.history_rows(model, tables, likelihood.profiles.population)
    found = discrepancies.log_likelihood(
        model, rows, likelihood.tabulator.ever_seen(tables), Detections.observed(model)
    )
    ever_seen = 1 if process.from_marking else 1 - process.never_seen().sum()
    chances = [process.stays(Animal(each.history, lost=each.lost)).sum() / ever_seen for each in study.animals]
    np.testing.assert_allclose(found, np.log(chances).mean(), atol=1e-4)


@pytest.mark.parametrize("name", ["open, with responses to capture", "open, with resightings"])
def test_the_complete_log_likelihood_averages_over_the_enumerated_stays(name):
    study, copies = STUDIES[name], 2000
    likelihood, values = study.likelihood(0)
    model, values = likelihood.model, {key: x.expand(copies, *x.shape[1:]) for key, x in values.items()}
    repeated = Detections.observed(model).repeated(copies)
    found = discrepancies.complete_log_likelihood(model, values, repeated, torch.Generator().manual_seed(0))
    joints = [stays[stays > 0] for stays in map(study.process.stays, study.animals)]
    expected = np.mean([np.average(np.log(joint), weights=joint) for joint in joints])
    assert abs(found.mean() - expected) < 4 * found.std() / np.sqrt(copies)


@pytest.mark.parametrize("from_tables", [True, False])
@pytest.mark.parametrize("name", [*FIXED[1:5:2], FIXED[4], FIXED[-1], *CHANGING])
def test_replicates_have_the_enumerated_law(name, from_tables):
    """A study that conditions on marking releases all its animals on the second occasion."""
    drawn = replicate(name, from_tables)
    counts = np.bincount(np.bincount(drawn.animal, 2 ** (4 - drawn.occasion)).astype(int), minlength=32)
    counts[0] = TOTAL - counts.sum()
    codes, chances = enumerated(name)
    assert chisquare(counts[codes], TOTAL * chances / chances.sum()).pvalue > 0.001


@pytest.mark.parametrize("name", CHANGING)
def test_both_kinds_of_replicate_measure_the_covariate_alike(name):
    one, other = replicate(name, True), replicate(name, False)
    for occasion, power in product(range(1, 5), (1, 2, 4)):
        samples = [each.measured["x"][each.occasion == occasion] ** power for each in (one, other)]
        assert ttest_ind(*samples).pvalue > 0.0005


@cache
def replicate(name, from_tables):
    likelihood, values = STUDIES[name].likelihood(0)
    model, generator = likelihood.model, torch.Generator().manual_seed(0)
    seen = SeenAnimals(likelihood, values, likelihood.tabulator(values), np.random.default_rng(0))
    if not model.given_first_capture:
        total = torch.tensor([[float(TOTAL)]])
        return (
            seen.among(total.numpy()) if from_tables else replicates.whole_population(model, values, total, generator)
        )
    ones = np.ones(TOTAL, dtype=int)
    released = seen.released(Detections((1, 1, 5), 0 * ones, ones, ones > 0, ones < 0, {}))
    return released if from_tables else replicates.released_again(model, values, released, generator)


@cache
def enumerated(name):
    process = STUDIES[name].process
    codes = range(8, 16) if process.from_marking else range(32)
    return list(codes), np.array([process.stays(Animal(f"{code:05b}")).sum() for code in codes])
