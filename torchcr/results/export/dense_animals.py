"""Animals of a dense population, while it is being drawn."""

from typing import NamedTuple

from torch import Tensor

from torchcr.model.model import Model
from torchcr.model.simulator import Animals

NUMBERS_PER_OCCASION = 16  # that drawing one animal takes, at each node


class DenseAnimals(NamedTuple):
    """Each is (draw, season, animal), and a path has occasions too."""

    came: Tensor
    arrival: Tensor
    departure: Tensor
    traits: dict[str, Tensor]
    paths: dict[str, Tensor]
    life: dict[str, Tensor]  # in a robust design: recruited, alive and attending


def simulated(model: Model, animals: Animals) -> DenseAnimals:
    drawn = DenseAnimals(animals.came, animals.arrival, animals.departure, animals.traits, animals.changing, {})
    return expanded(model, drawn, animals.came.shape)


def expanded(model: Model, animals: DenseAnimals, shape: tuple[int, ...]) -> DenseAnimals:
    """With no axis left to broadcasting or to nodes, and the same order of names whoever drew them."""
    traits = {trait.name: animals.traits[trait.name].expand(shape) for trait in model.traits}
    paths = {name: animals.paths[name][..., 0].expand(*shape, -1) for name in sorted(animals.paths)}
    came, arrival, departure = (x.expand(shape) for x in animals[:3])
    return DenseAnimals(came, arrival, departure, traits, paths, animals.life)
