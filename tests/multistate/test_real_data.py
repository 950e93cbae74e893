"""Hestbeck's Canada geese, Richdale's sooty shearwaters and MARK's simulated Jolly–Seber example."""

import pandas as pd
import pytest
from click.testing import CliRunner

import torchcr as cr
from tests.likelihood.test_against_mark import maximised
from torchcr.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")

GEESE = {
    "survival_probability[state=1]": "0.6727",
    "survival_probability[state=2]": "0.6834",
    "survival_probability[state=3]": "0.6381",
    "capture_probability[all]": "0.4167",
    "state_transition[1,2]": "0.2409",
    "state_transition[1,3]": "0.0053",
    "state_transition[2,1]": "0.1178",
    "state_transition[2,3]": "0.022",
    "state_transition[3,1]": "0.055",
    "state_transition[3,2]": "0.28",
}
SHEARWATERS = {
    "survival_probability[state=1]": 0.80,
    "survival_probability[state=2]": 0.85,
    "capture_probability[state=1]": 0.60,
    "capture_probability[state=2]": 0.56,
    "state_transition[1,2]": 0.25,
    "state_transition[2,1]": 0.24,
}


def test_the_geese_have_marks_maximum(shared):
    geese = cr.read_captures(shared / "data/multistate/geese.inp", states=True)
    height, rows = maximised(cr.CormackJollySeber(survival="~ state"), geese)
    assert -2 * height == pytest.approx(73743.06, abs=0.005)
    assert {row: f"{rows[row]:.{len(text) - 2}f}" for row, text in GEESE.items()} == GEESE


def test_the_shearwaters_have_the_published_posterior(shared, tmp_path):
    path, formulas = shared / "data/multistate/shearwaters.inp", {"survival": "~ state", "capture": "~ state"}
    height, _ = maximised(cr.CormackJollySeber(**formulas), cr.read_captures(path, states=True))
    assert -2 * height == pytest.approx(4699.7357, abs=1e-3)

    options = ["--states", "--model", "cjs", "--survival", "~ state", "--capture", "~ state", "--seed", "1"]
    result = CliRunner().invoke(main, ["fit", str(path), *options, "--out", str(tmp_path / "run")])
    assert result.exit_code == 0, result.output
    found = pd.read_csv(tmp_path / "run/summary.csv", index_col="parameter").loc[list(SHEARWATERS)]
    rounding_and_chance = 0.005 + 3 * found["sd"] / found["ess_bulk"] ** 0.5
    assert ((found["mean"] - pd.Series(SHEARWATERS)).abs() < rounding_and_chance).all()
    assert "modes" not in result.output and "not converged" not in result.output


def test_marks_jolly_seber_file_has_one_state_and_is_popan(shared):
    data = cr.read_captures(shared / "data/formats/MSJS.inp", states=True)
    plain = cr.read_captures(data.to_frame().drop(columns="state"))
    assert data.totals()["animals"] == 7239
    # Its first catch is twice the others', so the first occasion needs a capture probability of its own.
    model = cr.JollySeber(arrival="~ occasion", fixed={"capture_probability[1]": 1})
    (height, rows), (plain_height, _) = maximised(model, data), maximised(model, plain)
    assert height == pytest.approx(plain_height, abs=1e-4)
    assert [rows["survival_probability[all]"], rows["capture_probability[2]"]] == pytest.approx([0.9, 0.5], abs=0.01)


@pytest.mark.parametrize("name", ["multistate/geese.inp", "multistate/shearwaters.inp", "formats/MSJS.inp"])
def test_without_the_option_a_file_is_refused_with_its_name(shared, name):
    with pytest.raises(cr.InputError, match=r"--states \(states= in Python\)"):
        cr.read_captures(shared / "data" / name)
