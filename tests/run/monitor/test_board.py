import errno
import io
import json
import re
import subprocess
import sys
import time
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

from torchcr.errors import FitWarning
from torchcr.run.monitor.board import Board
from torchcr.run.monitor.event_file import EventFile

pytestmark = pytest.mark.filterwarnings("error::torchcr.errors.FitWarning")

CHAINS = 3
NAMES = ["N", "survival[mass]"]
TAGS = ["1 answers/N", "3 parameters/survival[mass]"]
VALUES = np.arange(10.0 * CHAINS * len(NAMES)).reshape(10, CHAINS, len(NAMES))


def log_everything(board):
    png = io.BytesIO()
    Image.new("RGB", (3, 2)).save(png, "PNG")
    board.traces(0, NAMES, VALUES[:4])
    board.traces(4, NAMES, VALUES[4:])
    board.diagnostics(9, {"largest_r_hat": 1.25})
    board.histograms(9, NAMES, VALUES.reshape(-1, len(NAMES)))
    board.image("abundance", png.getvalue())
    board.describe({"survival": "~ *a*"}, "captures", "settings")
    board.flush()
    board.close()


def log_resumed(board):
    board.traces(6, NAMES, -VALUES[6:8])
    board.close()


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    root = tmp_path_factory.mktemp("logs")
    log_everything(Board(root / "whole", None, CHAINS))
    log_everything(Board(root / "resumed", None, CHAINS))
    log_resumed(Board(root / "resumed", None, CHAINS, resume_step=6))
    with SummaryWriter(root / "own") as writer:
        log_everything(Board(None, writer, CHAINS))
        log_resumed(Board(None, writer, CHAINS, resume_step=6))
    return root


@pytest.fixture(scope="module", params=["auto", "false"], ids=["default loader", "python loader"])
def tensorboard(request, logs, tmp_path_factory):
    """A function that asks a real TensorBoard for a route until the answer is the expected one."""
    output = tmp_path_factory.mktemp("server") / "output"
    options = ["--logdir", logs, "--host", "127.0.0.1", "--port", "0", "--load_fast", request.param]
    with output.open("w") as file:
        server = subprocess.Popen([sys.executable, "-m", "tensorboard.main", *options], stdout=file, stderr=file)
    patience = time.monotonic() + 120
    opener = build_opener(ProxyHandler({}))

    def shows(route, expected, read, **query):
        while True:
            try:
                with opener.open(f"{address[0]}/data/plugin/{route}?{urlencode(query)}", timeout=60) as response:
                    found = read(json.load(response))
            except (HTTPError, LookupError) as error:  # runs load in the background
                found = error
            if found == expected or time.monotonic() > patience:
                return found == expected
            time.sleep(0.1)

    try:
        while not (address := re.search(r"http://127\.0\.0\.1:\d+", output.read_text())):
            assert server.poll() is None and time.monotonic() < patience, output.read_text()
            time.sleep(0.1)
        yield shows
    finally:
        server.terminate()
        server.wait()


def shows_scalars(tensorboard, run, tag, values, first_step=0):
    expected = [[step, value] for step, value in enumerate(values, first_step)]
    return tensorboard("scalars/scalars", expected, lambda points: [point[1:] for point in points], run=run, tag=tag)


def test_tensorboard_shows_every_chain(tensorboard):
    for chain in range(CHAINS):
        for index, name in enumerate(TAGS):
            assert shows_scalars(tensorboard, f"whole/tensorboard/chain-{chain + 1}", name, VALUES[:, chain, index])


def test_tensorboard_shows_the_pooled_run(tensorboard):
    run = "whole/tensorboard/pooled"
    assert shows_scalars(tensorboard, run, "2 convergence/largest_r_hat", [1.25], first_step=9)
    assert tensorboard("histograms/histograms", 30, lambda h: sum(b[2] for b in h[0][2]), run=run, tag="posterior/N")
    assert tensorboard("images/images", 1, len, run=run, tag="abundance")
    model = ["<pre><code>{'survival': '~ *a*'}\n</code></pre>"]
    assert tensorboard("text/text", model, lambda texts: [each["text"] for each in texts], run=run, tag="run/model")


def test_many_chains_are_a_few_traces_within_a_band(tmp_path):
    values = np.random.default_rng(0).normal(size=(5, 32, 1)).astype("float32")
    Board(tmp_path, None, 32).traces(0, ["N"], values)
    runs = {path.name: EventAccumulator(str(path)).Reload() for path in (tmp_path / "tensorboard").iterdir()}
    assert sorted(runs) == ["chain-1", "chain-2", "chain-3", "pooled", "rest-highest", "rest-lowest"]
    for run, line in (
        ("chain-2", values[:, 1]),
        ("rest-lowest", values[:, 3:].min(1)),
        ("rest-highest", values[:, 3:].max(1)),
    ):
        assert [point.value for point in runs[run].Scalars(TAGS[0])] == line[:, 0].tolist()


def test_tensorboard_replaces_the_steps_after_a_resume(tensorboard):
    for chain in range(CHAINS):
        expected = [*VALUES[:6, chain, 0], *-VALUES[6:8, chain, 0]]
        assert shows_scalars(tensorboard, f"resumed/tensorboard/chain-{chain + 1}", TAGS[0], expected)
        assert shows_scalars(tensorboard, "own", f"{TAGS[0]}/chain-{chain + 1}", expected)


def test_tensorboard_overlays_the_chains_of_a_users_writer(tensorboard):
    def chart_titles(layout):
        return [chart["title"] for chart in layout["category"][0]["chart"]]

    assert tensorboard("custom_scalars/layout", TAGS, chart_titles)
    pattern = r"^3\ parameters/survival\[mass\]/(chain|rest)-\w+$"
    assert tensorboard("custom_scalars/layout", [pattern], lambda x: x["category"][0]["chart"][1]["multiline"]["tag"])
    assert tensorboard("custom_scalars/scalars", CHAINS, lambda x: len(x["tag_to_events"]), run="own", tag=pattern)


def test_a_users_writer_gets_everything_and_is_flushed_but_left_open(tmp_path):
    with SummaryWriter(tmp_path / "own") as writer:
        log_everything(Board(tmp_path / "run", writer, CHAINS))
        tags = EventAccumulator(str(tmp_path / "own")).Reload().Tags()
        assert writer.file_writer is not None
    assert {f"{TAGS[0]}/chain-1", f"{TAGS[1]}/chain-3", "2 convergence/largest_r_hat"} <= set(tags["scalars"])
    assert (len(tags["histograms"]), tags["images"]) == (2, ["abundance"])
    assert not (tmp_path / "run").exists()


def test_with_nowhere_to_log_tensorboard_is_not_imported():
    script = (
        "import sys; from torchcr.run.monitor.board import Board; board = Board(None, None, 2); board.image('a', b'');"
        "board.close(); sys.exit('tensorboard' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_awkward_values_skip_only_the_histogram_that_has_none(tmp_path):
    board = Board(tmp_path, None, 1)
    names = ["missing", "constant", "partly"]
    values = np.array([[np.nan, 1e300, 1], [np.nan, 1e300, np.inf]])
    with pytest.warns(FitWarning, match="no histogram of missing") as caught:
        board.traces(0, names, values[:, None])
        board.histograms(1, names, values)
        board.histograms(2, names, values)
    assert len(caught) == 1
    run = EventAccumulator(str(tmp_path / "tensorboard" / "pooled"), {"histograms": 0}).Reload()
    counts = {tag: [sum(h.histogram_value.bucket) for h in run.Histograms(tag)] for tag in run.Tags()["histograms"]}
    assert counts == {"posterior/constant": [2, 2], "posterior/partly": [1, 1]}


def test_a_full_disk_gives_one_warning(tmp_path, monkeypatch):
    def full(self, events):
        raise OSError(errno.ENOSPC, "No space left on device")

    board = Board(tmp_path, None, CHAINS)
    monkeypatch.setattr(EventFile, "append", full)
    with pytest.warns(FitWarning, match="No space left") as caught:
        log_everything(board)
    assert len(caught) == 1


def test_an_unusable_folder_gives_one_warning(tmp_path):
    (tmp_path / "tensorboard").touch()
    with pytest.warns(FitWarning, match="logging stopped") as caught:
        log_everything(Board(tmp_path, None, CHAINS))
    assert len(caught) == 1


def test_a_closed_writer_gives_one_warning(tmp_path):
    writer = SummaryWriter(tmp_path)
    writer.close()
    with pytest.warns(FitWarning, match="SummaryWriter is closed") as caught:
        log_everything(Board(None, writer, CHAINS))
    assert len(caught) == 1
