"""The draws that a run has kept so far."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import torch
from torch import Tensor

from torchcr.design.quantities import Axis, Quantity
from torchcr.design.sites import Values
from torchcr.inference.sampler import Draw, State
from torchcr.inference.tallies import Tallies
from torchcr.model.model import Model
from torchcr.ops.trees import on_cpu, tensors_in, with_tensors
from torchcr.population.report import PopulationReport


class Trace:
    """Its `state` is plain, and so can be saved. Draws wait there until `flush` reports on them as one batch."""

    def __init__(self, model: Model, state: State | None = None) -> None:
        self.model, self._population_report = model, PopulationReport(model)
        self.tallies = Tallies(model, state and state["tallies"])
        empty: State = {"waiting": [], "values": [], "statistics": [], "reported": [], "labels": {}, "draws": 0}
        self.state = state or empty | {"tallies": self.tallies.state}
        for name in ("values", "statistics", "reported"):  # a checkpoint is read onto the model's device
            self.state[name] = [{key: tensor.cpu() for key, tensor in block.items()} for block in self.state[name]]
        if self.state["reported"]:
            self._report_again()

    @property
    def draws(self) -> int:
        """Kept for each chain."""
        return self.state["draws"]

    @property
    def numbers_per_draw(self) -> int:
        """Over all chains, once a draw has been flushed."""
        blocks = [block for name in ("values", "reported") for block in self.state[name][:1]]
        return sum(tensor[0].numel() for block in blocks for tensor in block.values())

    def add(self, draw: Draw, generator: torch.Generator) -> None:
        of_population = {}
        if draw.population is not None:
            quantities = self._population_report(draw.values, draw.population, generator)
            of_population = self._labelled(quantities, len(draw.population.never_present))
            self.tallies.add(draw.population, draw.values, draw.sweeps)
            self.state["draws"] += draw.sweeps
        whole = {"values": draw.values, "statistics": draw.statistics, "population": of_population}
        each = zip(*(x.tensor_split(draw.sweeps) for x in tensors_in(whole)), strict=True)
        self.state["waiting"] += [with_tensors(whole, list(own)) for own in each]

    def flush(self) -> tuple[list[Quantity], dict[str, Tensor]]:
        """The waiting sweeps' quantities and statistics, (sweep, chain, ...) on the CPU. Warm-up's are not kept."""
        waiting, self.state["waiting"] = self.state["waiting"], []
        values, statistics, of_population = (
            _joined([sweep[name] for sweep in waiting], torch.stack) for name in ("values", "statistics", "population")
        )
        shape = next(iter(values.values())).shape[:2]
        flat = self._labelled(self.model.report({k: v.flatten(0, 1) for k, v in values.items()}), shape.numel())
        reported = of_population | {name: draws.unflatten(0, shape) for name, draws in flat.items()}
        values, statistics, reported = on_cpu((values if of_population else {}, statistics, reported))
        if of_population:
            for name, block in (("values", values), ("statistics", statistics), ("reported", reported)):
                self.state[name].append(block)
        return self._quantities(reported), statistics

    def quantities(self) -> list[Quantity]:
        """Everything reported, as (chain, draw, row) on the CPU, the headline quantities first."""
        return self._quantities({name: draws.transpose(0, 1) for name, draws in self._all("reported").items()})

    def statistics(self) -> dict[str, Tensor]:
        """(chain, draw)"""
        return {name: draws.T for name, draws in self._all("statistics").items()}

    def values(self, most: int) -> Values:
        """Evenly thinned parameter values of all the chains, on one leading axis."""
        pooled = {name: draws.transpose(0, 1).flatten(0, 1) for name, draws in self._all("values").items()}
        kept = evenly_thinned(len(next(iter(pooled.values()))), most)
        return {name: draws[kept].to(self.model.device) for name, draws in pooled.items()}

    def _report_again(self) -> None:
        """An earlier version may have reported fewer classes, whose rows then follow from the saved parameters."""
        values, reported = self._all("values"), self._all("reported")
        for quantity in self.model.report({name: draws[0].to(self.model.device) for name, draws in values.items()}):
            saved = self.state["labels"].get(quantity.name)
            if saved and [tuple(labels) for _, labels in saved[0]] != [axis.labels for axis in quantity.axes]:
                del self.state["labels"][quantity.name]
                shape, flat = reported[quantity.name].shape[:2], {k: v.flatten(0, 1) for k, v in values.items()}
                again = self.model.report({name: draws.to(self.model.device) for name, draws in flat.items()})
                draws = self._labelled([each for each in again if each.name == quantity.name], shape.numel())
                reported[quantity.name] = draws[quantity.name].unflatten(0, shape).cpu()

    def _all(self, name: str) -> dict[str, Tensor]:
        self.state[name] = [_joined(self.state[name], torch.cat)]
        return self.state[name][0]

    def _labelled(self, quantities: Iterable[Quantity], size: int) -> dict[str, Tensor]:
        draws = {}
        for quantity in quantities:
            if quantity.name not in self.state["labels"]:
                axes = [(axis.name, axis.labels) for axis in quantity.axes]
                self.state["labels"][quantity.name] = (axes, quantity.prefix, quantity.headline, quantity.monitored)
            draws[quantity.name] = quantity.draws.reshape(len(quantity.draws), -1).expand(size, -1)
        return draws

    def _quantities(self, reported: dict[str, Tensor]) -> list[Quantity]:
        quantities = [Quantity(name, draws, *self.state["labels"][name]) for name, draws in reported.items()]
        quantities = [replace(q, axes=tuple(Axis(*axis) for axis in q.axes)) for q in quantities]
        return sorted(quantities, key=lambda quantity: not quantity.headline)


def evenly_thinned(total: int, most: int) -> Tensor:
    """Which of so many draws to keep."""
    return torch.linspace(0, total - 1, min(most, total), device="cpu").round().long()


def _joined(blocks: list[dict[str, Tensor]], join: Callable[[list[Tensor]], Tensor]) -> dict[str, Tensor]:
    return {name: join([block[name] for block in blocks]) for name in blocks[0]}
