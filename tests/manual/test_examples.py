"""Every example in the README and the docs, and every script in models/, at small size."""

import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import torchcr as cr
from torchcr.cli.example import MODEL, PARAMETERS
from torchcr.cli.main import main
from torchcr.cli.simulate import write_study
from torchcr.run.settings import Settings

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
SCRIPTS = [path for path in sorted(ROOT.glob("models/*.py")) if "parse_args" in path.read_text()]

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")


def examples(page):
    return re.findall(r"^```(python|bash)\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.fixture(autouse=True)
def short_fits_in_an_empty_folder(monkeypatch, tmp_path):
    checked = Settings.checked

    def shortened(seed, chains, draws, ess, *arguments, **options):
        return checked(seed, 2, min(draws or 8, 32), None, *arguments, **options)

    monkeypatch.setattr(Settings, "checked", shortened)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def mallards():
    days = pd.date_range("2011-10-01", "2011-10-30")
    weather = pd.DataFrame(np.random.default_rng(1).normal(size=(len(days), 3)), columns=["pc1", "pc2", "pc3"])
    return cr.simulate(MODEL, weather.assign(date=days), PARAMETERS | {"N": 200}, seed=1)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, mallards, request):
    if page.name == "from-mark.md":
        shutil.copy(request.getfixturevalue("shared") / "data/dipper/dipper.inp", ".")
    write_study(*mallards, Path())
    names = {"__name__": __name__}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.replace("\\\n", "").splitlines():
            if line.startswith("torchcr "):
                result = CliRunner().invoke(main, shlex.split(line, comments=True)[1:], catch_exceptions=False)
                assert result.exit_code == 0, f"{line}\n{result.output}"


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_model_scripts_run_on_simulated_data(script, monkeypatch, capsys):
    monkeypatch.syspath_prepend(script.parent)
    in_pyro = script.name == "integrated_population.py"  # so the fixture does not shorten it
    monkeypatch.setattr(sys, "argv", [script.name, *["--draws", "6"] * in_pyro])
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"^\s*(N|N_total|first_size)\s+\d", capsys.readouterr().out, re.M)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_the_index_has_every_page_name_and_command():
    index = (ROOT / "docs/index.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"({page.name}" not in index] == ["index.md"]
    assert not [name for name in (*cr.__all__, *main.list_commands(None)) if not re.search(f"[`.]{name}`", index)]
