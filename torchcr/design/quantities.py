"""Names and labels of what a model reports."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from torch import Tensor


class Axis(NamedTuple):
    name: str
    labels: tuple[str, ...]


@dataclass(frozen=True)
class Quantity:
    """Draws of one labelled result. `draws` is (draw, ...), its other axes flattening in the order of `axes`."""

    name: str
    draws: Tensor
    axes: tuple[Axis, ...] = ()
    prefix: str = ""  # what its rows are called in the summary, where that is not `name`
    headline: bool = True  # false for long series, which the summary lists last and TensorBoard does not trace
    monitored: bool = True  # false where few draws may have a value, so that a fit does not wait for it

    @property
    def rows(self) -> list[str]:
        name = self.prefix or self.name
        if not self.axes:
            return [name]
        return [f"{name}[{','.join(labels)}]" for labels in product(*(axis.labels for axis in self.axes))]
