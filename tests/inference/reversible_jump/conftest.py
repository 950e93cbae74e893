import pytest

from torchcr.inference.reversible_jump import sweep


@pytest.fixture
def brief_sweeps(monkeypatch):
    """Fewer jumps and a shorter warm-up. The posterior is the same, and these small studies mix all the same."""
    monkeypatch.setattr(sweep, "_USUAL", sweep._USUAL._replace(rounds=1))
    monkeypatch.setattr(sweep, "_WINDOWS", 1)
    monkeypatch.setattr(sweep, "_SWEEPS_TO_ARRIVE", 3)
    monkeypatch.setattr(sweep, "_SETTLING_ROUNDS", 4)
