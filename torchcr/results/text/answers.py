"""What a fit found, in plain sentences. The first says what its kind of model is for."""

from collections.abc import Callable, Iterator

from torchcr.results.record import FitData
from torchcr.results.states import text as states
from torchcr.results.text import groups, linked, numbers, probabilities, seasons

Sentences = Callable[[FitData], Iterator[str]]

# In the order of reading. Each yields nothing for a fit that it does not suit. A model that does not estimate N has no
# sentence on it, and so leads with survival.
_TOPICS: tuple[Sentences, ...] = (
    numbers.total,
    linked.survival,
    seasons.totals,
    linked.numbers,
    numbers.under_way,
    numbers.came_and_went,
    probabilities.survival,
    states.moves,
    numbers.peak,
    states.numbers,
    numbers.stays,
    seasons.stays,
    seasons.unlike_the_rest,
    seasons.trends,
    groups.numbers,
    probabilities.detection,
    groups.shares,
    probabilities.effects,
)


def answers(fit: FitData) -> list[str]:
    return [sentence for topic in _TOPICS for sentence in topic(fit)]


def sampling(fit: FitData) -> str:
    chains, draws = (fit.posterior.sizes[name] for name in ("chain", "draw"))
    if fit.is_sequential:
        return f"Sequential Monte Carlo, {chains} independent runs of {draws:,} draws."
    return f"{chains} chain{'s' * (chains > 1)} of {draws:,} draws."
