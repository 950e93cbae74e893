from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchcr as cr
from tests.support.brute_force import Animal
from tests.support.tiny_studies import STUDIES

TOTAL = 20_000


def history_counts(data):
    season = data.seasons[0]
    return np.bincount(np.bincount(season.animal, 2.0**season.occasion).astype(int), minlength=32)


@pytest.mark.parametrize(
    "name",
    [
        "open, with resightings",
        "open, with survival on age",
        "changing covariate in capture too",
        "closed, as the voles",
    ],
)
def test_histories_come_as_often_as_enumeration_says(name):
    tiny = STUDIES[name]
    design = tiny.likelihood(0)[0].model.data
    data, truth = cr.simulate(tiny.spec, design, pd.Series(tiny.parameters | {"N": TOTAL}), seed=1)
    counts = history_counts(data)
    counts[0] = truth["N"] - counts.sum()
    chances = np.array([tiny.process.stays(Animal(f"{code:05b}"[::-1])).sum() for code in range(32)])
    assert not counts[chances == 0].any()
    assert stats.chisquare(counts[chances > 0], TOTAL * chances[chances > 0] / chances.sum()).pvalue > 0.001


def test_the_seed_settles_the_data():
    first, again, other = (
        cr.simulate(cr.Closed(), 4, {"N": 50, "capture[Intercept]": 0}, seed=s)[0] for s in (1, 1, 2)
    )
    assert first.fingerprint == again.fingerprint != other.fingerprint


@pytest.mark.parametrize(
    ("capture", "parameters", "message"),
    [
        ("~ 1", {"N": 50}, r"needs a value for the parameter 'capture\[Intercept\]'"),
        ("~ 1", {"N": 50, "capture[Intercept]": 0, "survival[Intercept]": 1}, "no use for 'survival"),
        ("~ 1", {"N": 0, "capture[Intercept]": 0}, "1 or more"),
        ("~ mass", {"N": 50, "capture[Intercept]": 0}, r"Give mass\[mean\] and mass\[sd\]"),
    ],
)
def test_parameters_that_do_not_fit_the_model_are_named(capture, parameters, message):
    with pytest.raises(cr.InputError, match=message):
        cr.simulate(replace(cr.Closed(), capture=capture), 4, parameters)
