import json
import subprocess
import sys

import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import torchcr as cr
from torchcr.cli.main import main

SHORT = ["--seed", "1", "--draws", "20", "--chains", "4"]


def torchcr(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def captures(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    settings = ["N=300", "capture[Intercept]=-1", "capture[size]=0.3", "size[rate]=1.5"]
    model = ["--model", "closed", "--capture", "~ size", "--occasions", 5, "--seed", 1]
    assert torchcr("simulate", "--out", folder, *model, *(f"--set={each}" for each in settings)).exit_code == 0
    return folder / "captures.csv"


def test_a_simulated_study_is_described_and_fitted(captures, tmp_path):
    described = json.loads(torchcr("describe", captures, "--json").stdout)
    assert (described["occasions"], described["captures"]) == (5, len(pd.read_csv(captures)))
    out = tmp_path / "run"
    model = ["--model", "closed", "--capture", "~ size", "--covariate", "size=poisson"]
    result = torchcr("fit", captures, *model, "--out", out, *SHORT)
    assert result.exit_code == 0
    assert "have not converged" in result.stderr

    summary = pd.read_csv(out / "summary.csv")
    assert ",".join(summary.columns) == "parameter,mean,sd,q2.5,q50,q97.5,ess_bulk,ess_tail,r_hat"
    summary, truth = summary.set_index("parameter"), pd.read_csv(captures.with_name("truth.csv"), index_col=0)["truth"]
    for row in ("N", "size[total]", "capture[size]"):
        assert abs(summary.loc[row, "mean"] - truth[row]) < 4 * summary.loc[row, "sd"]
    with xr.open_datatree(out / "posterior.nc") as tree:
        assert float(tree["posterior"]["N"].mean()) == pytest.approx(summary.loc["N", "mean"], rel=1e-5)
    assert (out / "report.html").stat().st_size > 10_000

    before = (out / "summary.csv").read_bytes()
    again = torchcr("fit", captures, "--model", "closed", "--out", out, *SHORT)
    assert (again.exit_code, "--overwrite" in again.stderr) == (2, True)
    assert (out / "summary.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--capture", "~ szie"], "size"),
        (["--model", "closed", "--survival", "~ 1"], "takes no --survival"),
        (["--covariate", "size"], "size=poisson"),
        (["--covariate", "size=gamma"], "not a model for the covariate"),
        (["--chains", "0"], "chains must be"),
        (["--device", "tpu"], "not a device"),
        (["--until", "3"], "--method smc"),
        (["--max-n", "10"], "N is limited to 10"),
    ],
)
def test_bad_input_exits_2_with_one_message_and_leaves_no_run(captures, tmp_path, options, message):
    result = torchcr("fit", captures, "--out", tmp_path / "run", *options)
    assert result.exit_code == 2
    assert message in result.stderr and result.stderr.count("Error:") == 1
    assert not (tmp_path / "run").exists()


def test_the_demo_shows_estimates_beside_the_truth(tmp_path):
    result = torchcr("demo", "--out", tmp_path / "demo", *SHORT)
    line = next(line for line in result.stdout.splitlines() if line.startswith("N:"))
    truth, estimate, *_ = map(float, line.split()[-4:])
    assert truth == 787 and abs(estimate - truth) < 60
    assert str(tmp_path / "demo" / "report.html") in result.stdout
    assert cr.load(tmp_path / "demo").summary().loc["N", "mean"] == pytest.approx(estimate, abs=0.1)


def test_help_does_not_wait_for_the_heavy_libraries():
    script = (
        "import sys; from torchcr.cli.main import main; main(['--help'], standalone_mode=False); print(*sys.modules)"
    )
    words = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert {"demo", "fit", "batch"} <= set(words)
    assert not {"torch", "pandas", "matplotlib", "xarray"} & set(words)
