import json
import subprocess
import sys

import pytest
from click.testing import CliRunner

from torchcr.cli.main import main

CAPTURES = "id,date,site,mass\na,2020-05-01,N,3\na,2020-05-02,N,x\nb,2020-05-02,S,4\nc,2020-05-02,湖,5\n"


def run(*arguments, **settings):
    return CliRunner(**settings).invoke(main, ["describe", *map(str, arguments)])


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


def test_the_command_loads_without_pandas():
    script = "import sys, torchcr.cli.describe; sys.exit('pandas' in sys.modules or 'torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--where", "site"], "COLUMN=VALUE"), (["--id", "idd"], "Did you mean 'id'"), (["--scans", "absent"], "opened")],
)
def test_bad_input_exits_2_with_one_message(options, message, write):
    result = run(write(CAPTURES), *options)
    (line,) = result.stderr.splitlines()
    assert (result.exit_code, result.stdout) == (2, "") and message in line


def test_describing_never_loads_torch(write):
    script = "import sys; from torchcr.cli.main import main; main(standalone_mode=False); print('torch' in sys.modules)"
    command = [sys.executable, "-c", script, "describe", write(CAPTURES), "--json"]
    assert subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()[-1] == "False"
