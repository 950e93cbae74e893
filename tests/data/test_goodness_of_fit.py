import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchcr as cr
from tests.results.studies import captures
from torchcr.data.contingency import independence

TESTS = ("3.SR", "3.SM", "2.CT", "2.CL")


def test_the_dippers_match_r2ucare(shared):
    found = cr.read_captures(shared / "data/dipper/dipper.inp", groups=["Male", "Female"]).goodness_of_fit()
    published = {"Female": ([4.985, 2.041, 3.250, 0], [5, 3, 4, 0]), "Male": ([6.778, 0, 4.284, 0], [5, 2, 2, 0])}
    for sex, (chi2, df) in published.items():
        assert [found["groups"][sex][test]["chi2"] for test in TESTS] == pytest.approx(chi2, abs=0.005)
        assert [found["groups"][sex][test]["df"] for test in TESTS] == df
    assert found["c_hat"] == pytest.approx(21.338 / 21, abs=1e-3)


@pytest.mark.parametrize("table", [[[1, 0], [3, 9]], [[2, 1], [0, 40]], [[1, 1], [1, 1]], [[0, 3], [3, 0]]])
def test_a_sparse_table_has_fishers_p_value(table):
    assert stats.chi2.sf(independence(np.array(table)).chi2, 1) == pytest.approx(stats.fisher_exact(table).pvalue)


def test_sparse_columns_are_merged_from_the_emptier_end():
    found = independence(np.array([[0, 9, 20, 8, 1], [1, 12, 10, 9, 0]]))
    assert (found.chi2, found.df) == (pytest.approx(stats.chi2_contingency([[9, 20, 9], [13, 10, 9]]).statistic), 2)


def test_sound_studies_have_the_stated_distribution():
    found = [cr.read_captures(captures(seed, animals=1500)[0]).goodness_of_fit() for seed in range(25)]
    for test in TESTS:
        chi2, df = (sum(each[test][what] for each in found) for what in ("chi2", "df"))
        assert abs(chi2 - df) < 4 * np.sqrt(2 * df)


@pytest.mark.parametrize(
    ("test", "sign", "fault"),
    [
        ("3.SR", 1, {"survival": lambda hidden, **_: 0.1 + 0.8 * hidden}),
        ("2.CT", -1, {"capture": lambda last, **_: 0.25 + 0.5 * last}),
        ("2.CT", 1, {"capture": lambda last, **_: 0.6 - 0.4 * last}),
    ],
)
def test_a_fault_fails_its_own_test(test, sign, fault):
    found = cr.read_captures(captures(animals=2000, **fault)[0]).goodness_of_fit()
    assert found[test]["p"] < 1e-4 and sign * found[test]["z"] > 4
    assert any(note.startswith(f"Test {test} fails") for note in found["notes"])


def test_losses_unsampled_occasions_and_seasons_change_nothing_but_the_sum():
    table = captures()[0]
    plain = cr.read_captures(table).goodness_of_fit()["overall"]
    lost = pd.DataFrame({"id": [f"lost {k}" for k in range(80)], "time": 4, "lost": 1})
    assert cr.read_captures(pd.concat([table.assign(lost=0), lost])).goodness_of_fit()["overall"] == plain
    occasions = pd.DataFrame({"time": sorted([*range(1, 9), 3.5])})
    occasions["kind"] = np.where(occasions["time"] == 3.5, "none", "capture")
    assert cr.read_captures(table, occasions=occasions).goodness_of_fit()["overall"] == plain
    twice = cr.read_captures(pd.concat([table.assign(year=year) for year in (1, 2)]), season="year")
    assert twice.goodness_of_fit()["overall"]["chi2"] == pytest.approx(2 * plain["chi2"])
    with pytest.raises(cr.InputError, match="three or more"):
        cr.read_captures(table[table["time"] < 3]).goodness_of_fit()


def test_the_command_needs_no_torch(tmp_path):
    table = captures()[0]
    table.assign(sex=np.array(["F", "M", ""])[table["id"].astype(int) % 3]).to_csv(tmp_path / "a.csv", index=False)
    code = "import sys; sys.modules['torch'] = None; from torchcr.cli.main import main; main()"
    command = [sys.executable, "-c", code, "gof", tmp_path / "a.csv", "--by", "sex", "--json"]
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert list(found["groups"]) == ["F", "M", "sex unknown"]
    assert found["3.SR"]["chi2"] == pytest.approx(sum(group["3.SR"]["chi2"] for group in found["groups"].values()))
