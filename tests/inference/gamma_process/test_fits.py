import numpy as np
import pandas as pd
import pytest
import torch

import torchcr as cr
from torchcr.inference.gamma_process import truncation
from torchcr.inference.gamma_process.sweep import AtomSweep
from torchcr.inference.trace import Trace
from torchcr.model.arrival import gamma_process_arrival
from torchcr.model.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")
FEW_ATOMS = cr.GammaProcess(atoms=10)
PARAMETERS = {"N": 300, "survival[Intercept]": 0.3, "capture[Intercept]": 0.0}
for wave, (share, mean) in enumerate([(0.6, 0.5), (0.4, 5.0)], 1):
    PARAMETERS |= {f"arrival_group_{k}[{wave}]": x for k, x in (("share", share), ("mean", mean), ("sd", 0.5))}


def short_fit(model, data, **options):
    return cr.fit(model, data, **{"seed": 1, "draws": 12, "progress": False} | options)


@pytest.fixture(scope="module")
def data():
    return cr.simulate(cr.JollySeber(arrival=FEW_ATOMS), 8, PARAMETERS, seed=1)[0]


def test_days_and_weeks_give_the_same_answers(data):
    """The unit changes the scale on which survival is sampled, so the chains differ but not their posterior."""
    weeks = short_fit(cr.JollySeber(arrival=FEW_ATOMS), data, draws=20, chains=32)
    (season,) = data.seasons
    table = pd.DataFrame({"id": season.ids[season.animal], "time": 7 * season.occasion})
    days = cr.read_captures(table, occasions=pd.DataFrame({"time": 7 * np.arange(8)}))
    days = short_fit(cr.JollySeber(arrival=FEW_ATOMS), days, draws=20, chains=32)
    for row, factor in {
        "N": 1,
        "N_available": 1,
        "stay[seen]": 7,
        "stay[all]": 7,
        "arrival_outside[before]": 1,
    }.items():
        one, other = (np.log(x).mean(1) for x in (factor * weeks.record.draws(row), days.record.draws(row)))
        assert abs(one.mean() - other.mean()) < 4 * np.sqrt((one.var() + other.var()) / 32), row
    assert (days.animals()["stay"] / weeks.animals()["stay"]).mean() == pytest.approx(7, rel=0.02)

    density = weeks.arrival_density().set_index("elapsed")
    assert np.trapezoid(density["mean"], density.index) == pytest.approx(1, abs=0.02)
    assert density["highest_density"].iloc[density.index.get_indexer([0.5, 3, 5], "nearest")].tolist() == [
        True,
        False,
        True,
    ]


def test_the_truncation_grows_and_a_resumed_run_keeps_it(data, tmp_path, monkeypatch):
    for module in (gamma_process_arrival, truncation):
        monkeypatch.setattr(module, "FIRST_ATOMS", 12)
    model = cr.JollySeber(arrival=cr.GammaProcess(kappa=0.1))
    first = short_fit(model, data, out=tmp_path, draws=6)
    assert first.record.values["atom mean"].shape[2] > 12
    assert truncation.left_out(first.record.built, first.record.values["arrival depth"]) < 0.1
    assert cr.load(tmp_path).model == model
    resumed = cr.resume(tmp_path, draws=10, progress=False)
    assert resumed.posterior.isel(draw=slice(6)).equals(first.posterior)


def test_it_combines_with_everything_at_once_on_its_own_device():
    kinds = ["capture", "capture", "resight"] * 2 + ["capture"]
    occasions = pd.DataFrame({"year": np.repeat([2020, 2021], [7, 6]), "kind": kinds + kinds[:6]})
    occasions["time"] = [0, 1, 2, 4, 5, 6, 7, 0, 1, 2, 3, 5, 6]
    model = cr.JollySeber(arrival=FEW_ATOMS, survival="~ sex", separate_seasons=True)
    parameters = PARAMETERS | {
        "survival[sex=M]": 1.5,
        "resight[Intercept]": 0.5,
        "sex_share[F]": 0.5,
        "sex_share[M]": 0.5,
    }
    data, truth = cr.simulate(model, occasions, parameters, season="year", seed=1)
    with torch.device("meta"):
        fit = short_fit(model, data)
    summary = fit.summary()
    assert summary["mean"].notna().all()
    assert (fit.posterior["N_by_sex"].sum("sex_class") == fit.posterior["N"]).all()
    for row in ("N_available[2020]", "seen_stay[2021,sex=M - F]", "seen_arrival_time[2020,sex=M]"):
        assert abs(summary.loc[row, "mean"] - truth[row]) < 4 * summary.loc[row, "sd"], row
    assert fit.posterior["occasions_present"].sum("occasions").to_numpy() == pytest.approx(1)


@pytest.mark.parametrize(
    "formulas", [{"survival": "~ mixture(2)", "capture": "~ s(time, k=3) + age"}, {"survival": "~ mixture()"}]
)
def test_it_runs_with_splines_and_latent_groups(data, formulas):
    """Warm-up is skipped: it takes most of such a fit's time."""
    model = Model(cr.JollySeber(arrival=FEW_ATOMS, **formulas), data, torch.device("cpu"))
    sweep, generator, trace = AtomSweep(model, 8), torch.Generator().manual_seed(1), Trace(model)
    state = sweep.start(generator)
    state = state._replace(warm_up=0, continuous=(state.continuous[0]._replace(window=None),))
    for _ in range(4):
        state, draw = sweep.sweep(state, generator)
        trace.add(draw, generator)
    quantities, statistics = trace.flush()
    assert statistics["atom_acceptance_rate"].mean() > 0.4
    found = {quantity.name: quantity.draws for quantity in quantities}
    assert found["stay"].isfinite().all()
    assert 0.5 < found["N"].median() / PARAMETERS["N"] < 2


@pytest.mark.parametrize("name", ["age", "mass"])
def test_a_variable_without_a_value_before_arrival_is_refused_by_name(name):
    table = pd.DataFrame({"id": [1, 1, 2, 2], "time": [1, 2, 2, 3], "mass": [3.0, 3.2, 2.9, 3.4]})
    with pytest.raises(cr.InputError, match=f"GammaProcess cannot be combined with '{name}' in the survival"):
        cr.fit(cr.JollySeber(arrival=cr.GammaProcess(), survival=f"~ {name}"), cr.read_captures(table))


@pytest.mark.parametrize(
    ("name", "value"), [("kappa", 0), ("rate", "1"), ("shape", None), ("centre", np.nan), ("atoms", 2.5)]
)
def test_a_bad_setting_is_refused_by_name(name, value):
    with pytest.raises(cr.InputError, match=f"GammaProcess's {name} must be"):
        cr.GammaProcess(**{name: value})
