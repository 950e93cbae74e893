import io
import sys

import pytest

from torchcr.run.monitor import progress as progress_module
from torchcr.run.monitor.progress import Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def terminal(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    for override in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(override, raising=False)
    return Terminal()


def test_a_log_gets_a_few_plain_lines(capsys, monkeypatch):
    second = 0
    monkeypatch.setattr(progress_module, "monotonic", lambda: second)
    with Progress(True) as progress:
        progress.stage("Finding the mode", None)
        progress.update(3)
        progress.stage("Sampling", 200)
        for second in range(200):
            progress.update(second, "survival[mass]")
    amounts = "8%, about 3 min left", "22%, about 3 min left", "52%, about 95 s left"
    lines = "".join(f"Sampling: {amount}; survival[mass]\n" for amount in amounts)
    assert capsys.readouterr() == ("", f"Finding the mode\nSampling\n{lines}")


def test_a_count_is_printed_once(capsys, monkeypatch):
    clock = iter(range(0, 10**6, 1000))
    monkeypatch.setattr(progress_module, "monotonic", lambda: next(clock))
    with Progress(True) as progress:
        progress.stage("Sampling", None)
        progress.update(37, "37 draws")
        progress.update(38)
    assert capsys.readouterr().err.splitlines() == ["Sampling", "Sampling: 37 draws", "Sampling: 38"]


def test_a_terminal_gets_a_bar_with_text_as_given(terminal, monkeypatch, capsys):
    monkeypatch.setattr(sys, "stderr", terminal)
    with Progress(True) as progress:
        progress.stage("Finding the mode", None)
        progress.stage("[bold]N[/red] {x}", 10)
        progress.update(5, "survival[mass] :bird: [/]")
        print("the caller's own output")
    for expected in ("[bold]N[/red] {x}", "50%", "survival[mass] :bird: [/]"):
        assert expected in terminal.getvalue()
    assert capsys.readouterr().out == "the caller's own output\n"


def test_an_interrupt_gives_the_terminal_back(terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal)
    with pytest.raises(KeyboardInterrupt), Progress(True):
        raise KeyboardInterrupt
    assert sys.stderr is terminal
    assert "\x1b[?25h" in terminal.getvalue(), "the cursor is shown again"


def test_disabled_is_silent(terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal)
    with Progress(False) as progress:
        progress.stage("Sampling", 10)
        progress.update(10)
    assert terminal.getvalue() == ""


def test_without_standard_error_nothing_goes_to_standard_output(monkeypatch, capsys):
    monkeypatch.setattr(sys, "stderr", None)
    with Progress(True) as progress:
        progress.stage("Sampling", 10)
    assert capsys.readouterr().out == ""
