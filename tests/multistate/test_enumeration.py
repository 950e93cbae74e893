"""The likelihood and the drawn populations of multistate models, against a list of every path."""

import math
from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.linalg import expm
from scipy.stats import chi2

import torchcr as cr
from tests.support.state_paths import PARAMETERS, STUDIES
from tests.support.tiny_studies import STUDIES as WITHOUT_STATES
from torchcr.inference.target import Target
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.resolution import Resolution
from torchcr.model.model import Model
from torchcr.model.simulator import generate_animals
from torchcr.ops.markov import transition_from_rates
from torchcr.population.sampler import PopulationSampler

CPU, DRAWS, FINE = torch.device("cpu"), 1500, 3


@cache
def listed(name):
    study = STUDIES[name]
    never_seen = None if study.paths.from_marking else study.paths.never_seen()
    return [study.paths.of(animal) for animal in study.animals], never_seen


def p_value(counted):
    """Of pairs of a Counter and the chances that it should follow. The rare outcomes of each are pooled."""
    statistic = freedom = 0
    for counts, chances in counted:
        assert all(chances.get(outcome, 0) > 0 for outcome in counts), "an impossible outcome was drawn"
        expected = np.array(list(chances.values())) * counts.total() / sum(chances.values())
        cell = np.unique(np.where(expected < 8, -1, np.arange(len(expected))), return_inverse=True)[1]
        found, expected = (np.bincount(cell, each) for each in ([counts[outcome] for outcome in chances], expected))
        statistic += ((found - expected) ** 2 / np.maximum(expected, 5)).sum()
        freedom += np.count_nonzero(expected) - 1
    return chi2.sf(statistic, freedom)


def repeated(values, draws):
    return {name: value.expand(draws, *value.shape[1:]) for name, value in values.items()}


def stay_of(path):
    present = np.flatnonzero(np.array(path) >= 0)
    return present[0], present[-1]


@pytest.mark.parametrize("name", STUDIES)
def test_likelihood_equals_enumeration(name):
    (likelihood, values), (seen, never_seen) = STUDIES[name].likelihood(FINE), listed(name)
    expected = np.log([sum(paths.values()) for paths in seen]) - np.log1p(-sum((never_seen or {}).values()))
    np.testing.assert_allclose(likelihood.by_animal(values)[0], expected, atol=1e-6)
    summed_over_n = math.lgamma(len(expected)) if never_seen else 0.0
    assert float(likelihood(values)) == pytest.approx(expected.sum() + summed_over_n, abs=1e-5)


@pytest.mark.parametrize("name", STUDIES)
def test_paths_follow_enumeration(name):
    (likelihood, values), (seen, never_seen) = STUDIES[name].likelihood(), listed(name)
    draws = DRAWS // (4 if STUDIES[name].paths.masses else 1)
    population = PopulationSampler(likelihood)(repeated(values, draws), torch.Generator().manual_seed(1), paths=True)
    drawn = [Counter(map(tuple, paths.tolist())) for paths in population.seen.states[:, 0].unbind(1)]
    assert p_value(zip(drawn, seen, strict=True)) > 1e-3
    if never_seen:
        states = np.arange(len(STUDIES[name].paths.levels))
        by_path = population.seen.states[..., None] == torch.from_numpy(states)
        torch.testing.assert_close(population.seen.by_state, by_path.sum(2).double())
        unseen = population.unseen
        torch.testing.assert_close(unseen.by_state.sum(3), unseen.present(5))
        expected = sum(chance * (np.array(path)[:, None] == states) for path, chance in never_seen.items())
        expected, total = expected / sum(never_seen.values()), float(unseen.count.sum())
        error = np.sqrt(expected * (1 - expected).clip(0) / total)
        assert (np.abs(unseen.by_state.sum((0, 1)).numpy() / total - expected) <= 4 * error).all()


def test_paths_under_other_moves_fail():
    study, (seen, _) = STUDIES["open"], listed("open")
    likelihood, values = replace(study, parameters=PARAMETERS | {"transition[from=A:to=B]": -0.2}).likelihood()
    population = PopulationSampler(likelihood)(repeated(values, DRAWS), torch.Generator().manual_seed(1), paths=True)
    drawn = [Counter(map(tuple, paths.tolist())) for paths in population.seen.states[:, 0].unbind(1)]
    assert p_value(zip(drawn, seen, strict=True)) < 1e-6


@pytest.mark.parametrize("name", ["recaptures, uneven intervals", "recaptures, some first states unrecorded", "open"])
def test_stays_drawn_without_paths_follow_enumeration(name):
    (likelihood, values), (seen, never_seen) = STUDIES[name].likelihood(), listed(name)
    population = PopulationSampler(likelihood)(repeated(values, DRAWS), torch.Generator().manual_seed(2))

    def counted(rows, which, paths):
        columns = torch.broadcast_tensors(rows.arrival, rows.departure, rows.count)
        counts, chances = Counter(), Counter()
        for arrival, departure, count in zip(*(x[:, 0, which].flatten().tolist() for x in columns), strict=True):
            counts += {(arrival, departure): count}
        for path, chance in paths.items():
            chances[stay_of(path)] += chance
        return counts, chances

    assert p_value(counted(population.seen, animal, paths) for animal, paths in enumerate(seen)) > 1e-3
    if never_seen:
        assert p_value([counted(population.unseen, slice(None), never_seen)]) > 1e-3


@pytest.mark.parametrize("name", [name for name in STUDIES if name.startswith("open")])
def test_simulated_animals_that_go_unseen_follow_enumeration(name):
    (likelihood, values), (_, never_seen) = STUDIES[name].likelihood(), listed(name)
    animals = generate_animals(likelihood.model, values, 30_000, torch.Generator().manual_seed(3))
    paths = torch.where(animals.present, animals.changing["state"][..., 0].long(), -1)[~animals.detected.any(3)]
    counts = Counter(map(tuple, paths.tolist())) + Counter(seen=30_000 - len(paths))
    assert p_value([(counts, never_seen | {"seen": 1 - sum(never_seen.values())})]) > 1e-3


@pytest.mark.parametrize("name", STUDIES)
def test_the_target_compiles_and_can_stop_at_the_last_occasion_sampled(name, caplog):
    model = Model(STUDIES[name].spec, STUDIES[name].data().until([4]), CPU)
    noise = torch.randn(3, model.space.size, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    position = model.space.start + noise
    whole, cut = (Likelihood(model, Resolution(), size).log_posterior for size in (None, 4))
    with caplog.at_level("INFO", "torchcr"):
        compiled = Target(cut).value_and_grad(position)
    assert not caplog.records
    torch.testing.assert_close(compiled, Target.of(whole).value_and_grad(position))


@pytest.mark.parametrize("name", ["open, with responses to capture", "recaptures only", "closed, as the voles"])
def test_one_state_is_the_model_without_states(name):
    tiny = WITHOUT_STATES[name]
    plain, values = tiny.likelihood(0)
    data = plain.model.data
    data = cr.read_captures(data.to_frame().assign(state="A"), occasions=data.occasions_frame(), states=True)
    model = Model(tiny.spec, data, CPU)
    assert model.chain.levels == ("A",)
    assert list(model.space.sites) == list(plain.model.space.sites)
    torch.testing.assert_close(Likelihood(model, Resolution()).by_animal(values), plain.by_animal(values))


def test_seasons_of_unlike_lengths_and_intervals_add_up():
    study = STUDIES["open, uneven, with rates by sex and wind, and responses to capture"]
    frame, occasions = study.data().to_frame(), study.data().occasions_frame()
    retimed = {0.0: 0.0, 1.0: 2.0, 3.0: 3.0, 4.0: 4.0}
    short = [each[each["time"] < 4.5].replace({"time": retimed}) for each in (frame, occasions)]

    def by_animal(frame, occasions, **options):
        model = Model(study.spec, cr.read_captures(frame, occasions=occasions, states=True, **options), CPU)
        return Likelihood(model, Resolution()).by_animal(model.given(study.parameters, torch.Generator()))

    both = [pd.concat([a.assign(part="a"), b.assign(part="b")]) for a, b in zip(short, (frame, occasions), strict=True)]
    apart = torch.cat([by_animal(*short), by_animal(frame, occasions)], 1)
    torch.testing.assert_close(by_animal(*both, season="part"), apart)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 99.0])
def test_rates_give_the_matrix_exponential(scale):
    rates = np.random.default_rng(0).random((4, 4)) * (1 - np.eye(4)) * scale
    found = transition_from_rates(torch.from_numpy(rates), 300.0)
    np.testing.assert_allclose(found, expm(rates - np.diag(rates.sum(1))), rtol=1e-6)


def test_many_animals_released_alike_are_drawn_as_counts():
    name, copies = "recaptures, uneven intervals", 40
    study, (seen, _) = STUDIES[name], listed(name)
    known = [k for k, animal in enumerate(study.animals) if not animal.history.rstrip("0").endswith("?")]
    likelihood, values = replace(study, animals=[study.animals[k] for k in known] * copies).likelihood()
    rows = PopulationSampler(likelihood)(repeated(values, 200), torch.Generator().manual_seed(4)).seen
    assert rows.count.shape[2] < copies * len(known) / 4
    assert (rows.total() == copies * len(known)).all()
    for k, found in zip(known, rows.by_animal(rows.departure.double())[0, 0], strict=False):
        departures, chances = [stay_of(path)[1] for path in seen[k]], list(seen[k].values())
        mean = np.average(departures, weights=chances)
        variance = np.average((departures - mean) ** 2, weights=chances)
        assert abs(found - mean) <= 4 * math.sqrt(variance / (200 * copies)) + 1e-9
