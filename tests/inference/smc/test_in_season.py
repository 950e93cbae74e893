"""What an in-season estimate may depend on, and which occasions count as still to come."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchcr as cr
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.smc.counts import draw_counts
from torchcr.likelihood.resolution import resolution_at
from torchcr.model.model import Model
from torchcr.run.sequential.as_of import as_of

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.FitWarning")

SMALL = {"seed": 1, "chains": 2, "draws": 16, "progress": False}


def test_nothing_leaks_from_later_captures(station):
    """Later captures here change the scale of mass, add a level of sex, and turn mass into a changing covariate."""
    captures, occasions = station
    captures = captures.assign(sex=np.where(pd.factorize(captures["id"])[0] % 2, "F", "M"))
    later = captures["date"] > "2024-09-03"
    newcomers = ~captures["id"].isin(captures.loc[~later, "id"])
    other = captures.assign(mass=captures["mass"] + later * (newcomers * 5 + np.cos(captures.index)))
    other = other.assign(sex=captures["sex"].mask(newcomers, "U"))[~later | (captures.index % 3 > 0)]
    model, tables = cr.JollySeber(arrival="~ first", survival="~ mass", capture="~ sex"), []
    for each in (captures, other):
        table = cr.smc(model, cr.read_captures(each, occasions=occasions), until="2024-09-04", **SMALL).in_season
        tables.append(table.set_index(["occasion", "quantity"]))
    pd.testing.assert_frame_equal(*(table.iloc[:9] for table in tables), check_exact=True)
    assert len(tables[0]) == 12
    assert (tables[0]["mean"].iloc[9:] != tables[1]["mean"].iloc[9:]).all()


def test_a_formula_that_the_first_occasions_cannot_scale_still_gives_estimates(station):
    captures, occasions = station
    data, model = cr.read_captures(captures, occasions=occasions), cr.JollySeber(capture="~ wind + s(time)")
    with torch.device("meta"):
        fit = cr.smc(model, data, until="2024-09-05", **SMALL)
    table = fit.in_season.set_index("quantity")
    assert list(table.loc["N", "occasion"]) == list(data.seasons[0].occasions[:5])
    assert list(table.loc["N", "seen"]) == list(
        captures.groupby("id")["date"].min().value_counts().sort_index().cumsum()[:5]
    )
    assert (table.loc["arrived", "q2.5"].to_numpy() >= table.loc["N", "seen"].to_numpy()).all()
    assert any("3 occasions still to come" in note for note in fit.notes)


@pytest.mark.parametrize(
    "model",
    [
        cr.JollySeber(survival="~ fat", capture="~ caught_last + fat"),
        cr.JollySeber(survival="~ mixture(2) + age", capture="~ caught_before"),
        cr.JollySeber(arrival=cr.GammaProcess(atoms=4), capture="~ mass"),
        cr.CormackJollySeber(survival="~ fat"),
    ],
    ids=repr,
)
def test_the_counts_are_those_of_a_whole_census(station, model):
    captures, occasions = station
    fat = (captures["mass"] + 2 * np.cos(captures.index)).mask(captures.index % 7 == 0)
    lost = ~captures["id"].duplicated(keep="last") & (captures.index % 9 == 0)
    data = cr.read_captures(captures.assign(fat=fat, lost=lost.astype(int)), occasions=occasions).until([5])
    built, generator, draws = Model(model, data, torch.device("cpu")), torch.Generator().manual_seed(1), 300
    values = built.complete(built.space.constrain(built.space.start.expand(draws, -1) + 0.2))
    collapsed = Collapsed(built, resolution_at(built, values, 0))
    population = collapsed.population(values, generator)
    wanted = {"present": (population.seen.present(8) + population.unseen.present(8))[:, 0, 4]}
    wanted["arrived"] = population.seen.total() + population.unseen.total(population.unseen.arrival < 5)
    wanted["N"] = population.seen.total() + population.unseen.total() + population.never_present
    for name, found in draw_counts(collapsed, 4, values, generator).items():
        assert abs(found.mean() - wanted[name].mean()) < 4 * found.std() * np.sqrt(2 / draws), name
        assert abs((found.std() / wanted[name].std()).log()) < 4 / np.sqrt(draws), name


def test_an_occasion_without_a_posterior_is_named(station):
    captures, occasions = station
    data = cr.read_captures(captures[captures["date"] > "2024-09-01"], occasions=occasions)
    fit = cr.smc(cr.Closed(), data, until="2024-09-03", **SMALL)
    assert list(fit.in_season["occasion"]) == ["2024-09-02", "2024-09-03"]
    assert any("no in-season estimate after 1 occasion" in note and "no animals" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("last_day", "kept", "under_way", "sampled", "said"),
    [(5, 100, False, 5, "still to come"), (7, 1, False, 8, "have been sampled"), (7, 1, True, 7, "still to come")],
)
def test_empty_occasions_at_the_end(station, last_day, kept, under_way, sampled, said):
    captures, occasions = station
    captures = captures[captures["date"].dt.day <= last_day].groupby("date").head(kept)
    data, cautions = as_of(cr.read_captures(captures, id="id", occasions=occasions), None, under_way)
    assert np.count_nonzero(data.seasons[0].kinds) == sampled
    assert said in cautions[0]
    assert as_of(data, None)[1] == []


@pytest.mark.parametrize(
    ("options", "message"),
    [({"until": "2024-10-01"}, "not an occasion"), ({"chains": 1}, "2 or more"), ({"draws": 0}, "draws")],
)
def test_bad_options(station, options, message):
    with pytest.raises(cr.InputError, match=message):
        cr.smc(cr.JollySeber(), cr.read_captures(station[0], occasions=station[1]), **SMALL | options)


def test_a_model_that_cannot_be_collapsed_is_refused(station):
    captures = station[0].assign(fat=np.cos(station[0].index), moult=np.sin(station[0].index))
    with pytest.raises(cr.InputError, match="--method gibbs"):
        cr.smc(cr.JollySeber(survival="~ fat + moult"), cr.read_captures(captures, occasions=station[1]), **SMALL)
