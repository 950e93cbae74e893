"""How the seasons' likelihoods combine."""

from torch import Tensor

from torchcr.design.sites import Values
from torchcr.likelihood.tables import Tables, Tabulator
from torchcr.model.abundance import Abundance


class IndependentSeasons:
    """Each season has an N of its own, and an animal seen in two is two animals.

    A season gives log P(history) and the chance of being seen, and this is what joins them. Moves that test each season
    apart, and a metric in blocks by season, are valid only for a combination that `factorises`.
    """

    factorises = True

    def __init__(self, abundance: Abundance, tabulator: Tabulator) -> None:
        self._abundance, self._tabulator = abundance, tabulator

    def log_factor(self, values: Values, tables: Tables, by_option: Tensor | None) -> Tensor:
        """All of the log likelihood but the histories of the animals seen, (chain, season)."""
        counted = self.counted(values, tables) if self._abundance.has_counts else None
        return self._abundance.log_factor(values, self._tabulator.ever_seen(tables), counted)

    def counted(self, values: Values, tables: Tables) -> Tensor:
        """ζ: the share of N that is present, unmarked and counted, (chain, season, occasion)."""
        return self._tabulator.counted(values, tables)
