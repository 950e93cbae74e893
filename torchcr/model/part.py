"""What every part of a model has."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from torchcr.design.calendar import Calendar
from torchcr.design.histories import Histories
from torchcr.design.links import Links
from torchcr.design.priors import Priors
from torchcr.design.quantities import Quantity
from torchcr.design.sites import Site, Values

LOG_ZERO = -1e4
"""The log of an impossible event. Its exponential is exactly zero, yet zero times it is not NaN."""


@dataclass(frozen=True)
class Study:
    """What a part is built on."""

    calendar: Calendar
    histories: Histories
    priors: Priors
    links: Links | None = None  # in a robust design


class Part:
    """A process with parameters of its own, built for one study."""

    structure = ""  # "jumps" or "atoms", where some of its sites need more than Hamiltonian moves

    def __init__(self) -> None:
        self.sites: list[Site] = []
        self.notes: list[str] = []

    def complete(self, values: Values) -> None:
        """Add to the sites' values whatever the part derives from them once for all its uses."""

    def report(self, values: Values) -> list[Quantity]:
        """The part's rows of the summary."""
        return []

    def given(self, named: Mapping[str, Any], generator: torch.Generator) -> Values:
        """Completed values for one chain, from parameters named as in the summary."""
        return {}
