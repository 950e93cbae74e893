"""The animals never seen, one by one."""

import torch
from torch import Generator, Tensor

from torchcr.design.sites import Values
from torchcr.inference.memory import working_numbers
from torchcr.model.linked.simulator import generate_lives
from torchcr.model.model import Model
from torchcr.model.simulator import generate_animals
from torchcr.ops.trees import map_tensors, tensors_in
from torchcr.results.export.dense_animals import NUMBERS_PER_OCCASION, DenseAnimals, simulated

_MOST_CELLS_AT_ONCE = 4_000_000


def with_never_seen(
    model: Model, values: Values, seen: DenseAnimals, total: Tensor, generator: Generator
) -> DenseAnimals:
    """By rejection: animals are simulated from the model, and those that it never detects fill the rows up to N.

    `total` is (draw, season). In a robust design it is N_total in every season, and a whole life is kept or not.
    """
    (draws, seasons), rows = total.shape, int(total.max())

    def widened(x: Tensor) -> Tensor:  # with a spare row, which takes whatever is not kept
        return torch.cat([x, x.new_zeros(draws, seasons, rows + 1 - x.shape[2], *x.shape[3:])], 2)

    animals: DenseAnimals = map_tensors(widened, seen)
    histories = model.between.links.histories if model.between else model.histories
    filled = model.calendar.tensor(histories.seen).expand(draws, seasons).clone()
    most = min(_MOST_CELLS_AT_ONCE, working_numbers(model.device) // (4 * NUMBERS_PER_OCCASION))
    most = max(1, most // model.calendar.within.size)
    # About N candidates hold N − n that are never detected.
    count, size = min(rows, most), max(1, most // rows)
    season = torch.arange(seasons, device=model.device)[:, None]
    while len(short := (filled < total).any(1).nonzero()[:size, 0]):
        new, is_unseen = _candidates(model, {name: value[short] for name, value in values.items()}, count, generator)
        place = filled[short, :, None] + is_unseen.cumsum(2) - 1
        is_kept = is_unseen & (place < total[short, :, None])
        for whole, part in zip(tensors_in(animals), tensors_in(new), strict=True):
            whole[short[:, None, None], season, place.where(is_kept, rows)] = part
        filled[short] += is_kept.sum(2)
    return map_tensors(lambda x: x[:, :, :rows], animals)


def _candidates(model: Model, values: Values, count: int, generator: Generator) -> tuple[DenseAnimals, Tensor]:
    """And which of them were never detected."""
    if not model.between:
        tried = generate_animals(model, values, count, generator)
        return simulated(model, tried), ~tried.detected.any(3)
    lives = generate_lives(model, values, count, generator)
    life = {"recruited": lives.recruited, "alive": lives.attending | lives.absent, "attending": lives.attending}
    is_unseen = ~lives.within.detected.any(3).any(1, keepdim=True)
    return simulated(model, lives.within)._replace(life=life), is_unseen.expand_as(lives.attending)
