"""The worked example of docs/from-mark.md, at full length, gives the figures that the page quotes."""

import shutil

import pytest

import torchcr as cr
from tests.manual.test_examples import ROOT, examples


def test_the_dippers_model_set(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(shared / "data/dipper/dipper.inp", ".")
    names = {}
    for language, code in examples(ROOT / "docs/from-mark.md"):
        if language == "python":
            exec(code, names)
    fits, table = names["fits"], cr.compare(names["fits"])
    assert not any(fit.warnings for fit in fits.values())
    assert (table.index[0], table["preferred"].any()) == ("phi(flood)", False)
    assert table.at["phi(.)", "verdict"] == "cannot tell"
    assert table.at["phi(flood)", "weight"] == pytest.approx(0.8, abs=0.1)
    for sex in ("Male", "Female"):
        survival = [names["averaged"].at[f"survival_probability[group={sex},{t}]", "mean"] for t in range(1, 7)]
        assert survival == pytest.approx([0.60, 0.49, 0.49, 0.60, 0.60, 0.60], abs=0.015)
    for seed in range(3):
        assert not fits["phi(t)"].check(seed=seed).at["trap response", "flagged"]
