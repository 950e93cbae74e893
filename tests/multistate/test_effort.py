"""States that are sites, of which only some were sampled on each occasion."""

import numpy as np
import pandas as pd
import pytest

import torchcr as cr
from tests.likelihood.test_against_mark import maximised
from tests.support.moving_animals import as_captures, marked_animals

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")

CLOSED = [("B", 3), ("B", 6), ("A", 4)]
VISITS = pd.DataFrame([(t, s) for t in range(1, 7) for s in "AB" if (s, t) not in CLOSED], columns=["time", "state"])
SHORT = {"seed": 1, "chains": 4, "draws": 20, "progress": False}


@pytest.fixture(scope="module")
def codes():
    codes = marked_animals([[0.7, 0.3], [0.2, 0.8]], 500, 6, seed=3)
    for state, t in CLOSED:
        codes[codes[:, t - 1] == 1 + "AB".index(state), t - 1] = 0
    return codes[codes.any(1)]


@pytest.fixture(scope="module")
def captures(codes):
    return as_captures(codes).to_frame().rename(columns={"occasion": "time", "state": "site"})


@pytest.mark.parametrize("family", [cr.CormackJollySeber, cr.Closed])
def test_an_unsampled_site_is_a_capture_probability_of_zero(family, codes, captures):
    fixed = {f"capture_probability[state={state},{t}]": 0 for state, t in CLOSED}
    expected = maximised(family(capture="~ state", fixed=fixed), as_captures(codes))[0]
    by_name = cr.read_captures(captures, occasions=VISITS.rename(columns={"state": "site"}), states=True)
    for data in (as_captures(codes, occasions=VISITS), by_name):
        assert maximised(family(capture="~ state"), data)[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("model", [cr.CormackJollySeber(), cr.JollySeber(arrival="~ first")], ids=["cjs", "open"])
def test_a_fit_is_saved_and_simulates_no_capture_at_an_unsampled_site(model, codes, tmp_path):
    cr.fit(model, as_captures(codes, occasions=VISITS), **SHORT).save(tmp_path)
    fit = cr.load(tmp_path)
    assert abs(fit.summary().at["state_transition[A,B]", "mean"] - 0.3) < 0.1
    assert not any("never caught" in warning or "by state' fails" in warning for warning in fit.warnings)
    data, _ = cr.simulate(model, fit.data, fit.summary()["mean"].combine_first(pd.Series({"N": 400})), seed=1)
    caught = set(zip(*(data.to_frame()[name].astype(str) for name in ("state", "time")), strict=True))
    assert caught == {(state, str(t)) for t, state in VISITS.to_numpy()}


def test_without_the_effort_a_warning_names_the_site(codes):
    warnings = cr.fit(cr.CormackJollySeber(), as_captures(codes), **SHORT).warnings
    assert any("'B' is never caught after occasion 5 or on occasion 3" in warning for warning in warnings)


def test_refusals_name_the_cause(codes, captures):
    with pytest.raises(cr.InputError, match=r"is detected in 'A' on occasion 1, when"):
        as_captures(codes, occasions=VISITS.iloc[1:])
    with pytest.raises(cr.InputError, match="If animals move between them, use --states"):
        cr.read_captures(captures, occasions=VISITS.rename(columns={"state": "site"}))


def test_dots_never_make_a_group_of_the_states():
    data = cr.read_captures(pd.DataFrame({"ch": ["AB0.", "A0B.", "B0AA", "0BBA"] * 3}), states=True)
    assert data.site_column != "state"
    assert np.bincount(data.animal_column("state").values[0].astype(int)).tolist() == [15, 15]
