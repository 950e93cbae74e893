"""A run of format 1 keeps the model of its covariates, whatever the defaults have become."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchcr as cr
from torchcr.model.model import Model
from torchcr.run.storage import model_file

SAVED = Path(__file__).parent / "saved" / "format-1" / "covariates"
pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")


def as_in_format_1(spec):
    node = model_file.encode(spec)
    for fields in (node["with"], *(each["with"] for each in node["with"]["covariates"]["items"].values())):
        for name in ("format_1_covariates", "conditional", "mean", "start"):
            fields.pop(name, None)
    return json.loads(json.dumps(node))


def test_its_covariates_stay_independent_when_it_is_opened_resumed_and_saved_again(tmp_path):
    folder = shutil.copytree(SAVED, tmp_path / "run")
    fit = cr.load(folder)
    assert list(fit.record.built.space.sites)[-3:] == ["mass[mean]", "mass[sd]", "sex_share"]
    assert fit.record.built.priors.described == fit.priors
    resumed = cr.resume(folder, draws=8, model=cr.JollySeber(survival="~ mass + sex"), progress=False)
    rows = resumed.summary().index
    assert fit.summary().index.isin(rows).all() and not rows.str.contains("_slope").any()
    fit.save(tmp_path / "again")
    assert cr.load(tmp_path / "again").model == fit.model != cr.JollySeber(survival="~ mass + sex")
    with pytest.raises(cr.InputError, match="This model differs"):
        cr.resume(folder, model=cr.JollySeber(survival="~ mass + sex", covariates={"mass": cr.Normal(mean="~ sex")}))


def test_its_values_stay_the_last_level_the_mean_and_any_change():
    table = pd.DataFrame(
        {"id": list("aabbccddee"), "time": [1, 2, 1, 3, 2, 3, 1, 2, 1, 3], "stage": list("JAAAJJJAAA")}
    )
    table = table.assign(fat=[0, 4, 1, 1, 2, 5, 3, 3, 0, 1], wing=[70, 71, 75, 75, 68, 68, 72, 72, 73, 73])
    spec = cr.CormackJollySeber(survival="~ stage + fat + wing", covariates={"fat": cr.Normal()})
    old, new = (
        Model(each, cr.read_captures(table), torch.device("cpu"))
        for each in (model_file.decode(as_in_format_1(spec)), spec)
    )
    assert [trait.observed.tolist() for trait in old.traits] == [[0, 0, 1, 0, 0], [2, 1, 3.5, 3, 0.5]]
    assert [each.name for each in old.changing] == ["wing"] and not new.changing
    assert not any(trait.conditioned or trait.parents for trait in (*old.traits,)) and not old.changing[0].parents
    assert np.array_equal(new.traits[1].observed, [0, 1, 2, 3, 0])


def test_a_model_without_covariates_and_every_new_one_read_back_as_they_were():
    plain = cr.Closed(capture="~ occasion + mixture(2)")
    assert model_file.decode(as_in_format_1(plain)) == plain
    covariates = {
        "a": cr.AgeClass(["J", "A"], 2),
        "b": cr.AtMarking(),
        "c": cr.OrnsteinUhlenbeck("arrival", mean="~ b"),
    }
    for spec in (cr.JollySeber(covariates=covariates), cr.Closed(capture="~ mass", conditional=True)):
        assert model_file.decode(json.loads(json.dumps(model_file.encode(spec)))) == spec
