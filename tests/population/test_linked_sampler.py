from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support import linked_cases
from tests.support.linked_cases import CASES
from torchcr.likelihood import profiles
from torchcr.population import sampler
from torchcr.population.attendance import Attendance
from torchcr.population.linked_sampler import LinkedSampler
from torchcr.population.report import PopulationReport

DRAWS = 3000


def counted(case):
    years = [
        (s, year)
        for s, year in enumerate(case.years)
        if year in set(case.lives.tables(case.records, case.years)[1]["year"])
    ]

    def count(animal, states):
        rows = {"N_total": 1}
        for s, year in years:
            attends = states[s] == "A" and animal["route"][s] != "z"
            rows |= {f"N[{year}]": attends, f"alive[{year}]": states[s] in "Aa"}
            rows[f"recruits[{year}]"] = animal["recruited"] == s
            if "sex" in animal:
                rows[f"N[{year},sex={animal['sex']}]"] = attends
            if len(case.lives.sites) > 1:
                rows[f"N[{year},site=y]"] = attends and animal["route"][s] == "y"
            if "young" in animal:
                rows[f"N[{year},stage=J]"] = states[s] == "A" and animal["young"] and animal["recruited"] == s
        return rows

    return count


def largest_score(case, lives):
    """Of the drawn means against the exact ones, in Monte Carlo errors."""
    likelihood, values = case.built(level=0)
    values, generator = {k: v.expand(DRAWS, *v.shape[1:]) for k, v in values.items()}, torch.Generator().manual_seed(1)
    quantities = PopulationReport(likelihood.model)(values, LinkedSampler(likelihood)(values, generator), generator)
    draws = {row: own for q in quantities for row, own in zip(q.rows, q.draws.reshape(DRAWS, -1).T, strict=True)}
    exact = lives.expected_in_all(case.records, counted(case))
    return max(
        abs(float(draws[row].mean()) - mean) / (float(draws[row].std()) / DRAWS**0.5 + 1e-9)
        for row, mean in exact.items()
    )


@pytest.mark.parametrize("build", CASES)
def test_the_drawn_numbers_have_the_exact_means(build):
    case = build()
    assert largest_score(case, case.lives) < 4


def test_so_they_do_when_the_unseen_are_drawn_one_by_one(monkeypatch):
    monkeypatch.setattr(sampler, "_CELLS_PER_ANIMAL", 1e-9)
    case = linked_cases.sexes_on_a_stopover()
    assert largest_score(case, case.lives) < 4


def test_so_they_do_between_the_nodes(monkeypatch):
    monkeypatch.setattr(profiles, "_EXACT_MULTIPLE", 0)
    monkeypatch.setattr(profiles, "_EXACT_EXTRA", 0)
    case = linked_cases.wing_lengths()
    assert largest_score(case, case.lives) < 4


def test_a_law_without_absence_is_told_apart():
    case = linked_cases.sexes_on_a_stopover()
    assert largest_score(case, replace(case.lives, leaves=None, stays_away=None)) > 6


@pytest.mark.parametrize("build", [*CASES[:2], linked_cases.age_classes, linked_cases.resightings])
def test_each_animals_chances_of_being_alive_and_attending_are_exact(build):
    case = build()
    likelihood, values = case.built()
    found = Attendance(likelihood)(values)[:2]
    for place, name in enumerate(likelihood.model.between.links.data.seasons[0].ids):
        exact = case.lives.expected(case.records[int(name[1:])], counted(case))
        expected = [[exact[f"{row}[{year}]"] for year in case.years] for row in ("alive", "N")]
        np.testing.assert_allclose(found[:, place], expected, atol=1e-9)


def test_so_are_its_chances_of_being_in_a_state():
    case = linked_cases.an_unobservable_site_and_sexes()
    likelihood, values = case.built()
    found = Attendance(likelihood)(values)[2:]

    def count(animal, states):
        return {(site, s): states[s] == "A" for s, site in enumerate(animal["route"])}

    for place, name in enumerate(likelihood.model.between.links.data.seasons[0].ids):
        exact = case.lives.expected(case.records[int(name[1:])], count)
        np.testing.assert_allclose(found[:, place], [[exact[site, s] for s in range(4)] for site in "xyz"], atol=1e-9)
