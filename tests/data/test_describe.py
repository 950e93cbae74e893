import json
import subprocess
import sys

from click.testing import CliRunner

from torchcr.cli.describe import describe
from torchcr.errors import InputError

CAPTURES = "id,date,site,mass\na,2020-05-01,N,3\na,2020-05-02,N,x\nb,2020-05-02,S,4\nc,2020-05-02,湖,5\n"


def run(*arguments, **settings):
    return CliRunner(**settings).invoke(describe, list(map(str, arguments)))


def test_json(write):
    facts = json.loads(run(write(CAPTURES), "--json", "--where", "site=N", "--where", "site=S").output)
    assert [facts[key] for key in ("animals", "occasions", "captures", "losses", "seasons")] == [2, 2, 3, 0, 1]
    assert facts["by_season"][0]["m_array"] == [[0, 1], [0, 0]]
    assert [(entry["name"], entry["type"]) for entry in facts["covariates"]] == [("site", "text"), ("mass", "unusable")]


def test_text_shows_the_reading_the_counts_and_the_coverage(write):
    output = run(write(CAPTURES), "--missing", "x", charset="cp1252").output
    rows = [line.split() for line in output.splitlines()]
    assert "'id' is the animal" in " ".join(output.split())
    assert ["2020-05-02", "1", "capture", "3", "2", "0", "3"] in rows
    assert ["2020-05-01", "1", "1", "0"] in rows
    assert "mass captures number 3 of 4 3 of 3 3 to 5" in map(" ".join, rows)


def test_a_condition_needs_a_value(write):
    error = run(write(CAPTURES), "--where", "site").exception
    assert isinstance(error, InputError) and "COLUMN=VALUE" in str(error)


def test_the_command_loads_without_pandas():
    script = "import sys, torchcr.cli.describe; sys.exit('pandas' in sys.modules or 'torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
