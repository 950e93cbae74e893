"""Effective draws per second on sandpipers, of the jump sampler and of the moves of Matechou et al. (2016) alone.

    python scripts/benchmark_jumps.py [HISTORIES OCCASIONS] [--seconds 120] [--paper-priors]

Without files the study is simulated. Both samplers run eight chains as one batch on the same likelihood code, for the
same CPU time after warm-up. The paper's chains start where the others end, so they are spared their burn-in. Chains
that have not mixed still show an ESS near their number: where R-hat is high, the paper's figure is an upper bound.
"""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor

import torchcr as cr
from torchcr.design.sites import Values
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.reversible_jump.moves import JumpMoves, accepted, jump
from torchcr.inference.reversible_jump.proposals import PartialBirth
from torchcr.inference.reversible_jump.shear import ShearedPosterior
from torchcr.inference.reversible_jump.slots import Components, Slots
from torchcr.inference.reversible_jump.sweep import JumpSweep
from torchcr.model.model import Model
from torchcr.ops.diagnostics import convergence
from torchcr.ops.random import categorical, normal_like, uniform_like

CHAINS, TUNING_SWEEPS = 8, 40
QUANTITIES = ("N", "arrival_groups", "survival_groups")


class PaperMoves:
    """A random walk of one parameter at a time, transfers between two shares, and births from the prior."""

    def __init__(self, sheared: ShearedPosterior, position: Tensor, generator: torch.Generator) -> None:
        self.model, self._reader, self._generator = sheared.model, sheared.evaluator, generator
        self._slots, self.position = JumpMoves(sheared.model).slots, position
        self._log_prior, self._height = self._evaluate(position)
        self._steps: dict[str, float] = {}
        self.tuning = True

    def sweep(self) -> Values:
        space = self.model.space
        theirs = {
            name
            for slots in self._slots
            for name in (*slots.mixture.parameters, *(s.name for s in slots.mixture.sites))
        }
        for name in [name for name in space.sites if name not in theirs]:
            for coordinate in range(space.slices[name].start, space.slices[name].stop):
                self._walk(f"{coordinate}", coordinate, self.position.new_ones(CHAINS, dtype=torch.bool))
        for slots in self._slots:
            self.position = slots.packed(self.position)
            for slot, present in enumerate(slots.present(self.position)[:, 0].T):
                if present.any():
                    for name, coordinate in zip(
                        slots.mixture.parameters, slots.index[0, slot, 1:].tolist(), strict=True
                    ):
                        self._walk(name, coordinate, present)
                    self._transfer(slots)
            every = torch.ones_like(self._height, dtype=torch.bool)
            self._settle(
                *jump(
                    PartialBirth(slots),
                    lambda x: self._evaluate(x)[1],
                    self.position,
                    self._height,
                    every,
                    self._generator,
                )
            )
        return self.model.values_at(self.position)

    def _evaluate(self, position: Tensor) -> tuple[Tensor, Tensor]:
        log_prior, values = self.model.space.log_prior(position)
        values = self.model.complete(values)
        return log_prior[:, None], self._reader(values).log_likelihood(values)[:, None]

    def _settle(self, position: Tensor, height: Tensor) -> None:
        self.position, self._height, self._log_prior = (
            position,
            height,
            self.model.space.log_prior(position)[0][:, None],
        )

    def _tune(self, name: str, moved: Tensor) -> None:
        if self.tuning:
            self._steps[name] *= float((0.5 * (moved.double().mean() - 0.35)).exp())

    def _walk(self, name: str, coordinate: int, moving: Tensor) -> None:
        proposed = self.position.clone()
        proposed[:, coordinate] += (
            self._steps.setdefault(name, 0.05) * moving * normal_like(proposed[:, 0], self._generator)
        )
        log_prior, height = self._evaluate(proposed)
        accept = uniform_like(height, self._generator).log() < log_prior + height - self._log_prior - self._height
        self.position = proposed.where(accept, self.position)
        self._log_prior, self._height = log_prior.where(accept, self._log_prior), height.where(accept, self._height)
        self._tune(name, accept[moving])

    def _transfer(self, slots: Slots) -> None:
        name, (share, parameters) = slots.mixture.share, slots.read(self.position)
        first = categorical((share > 0).double().log(), self._generator)[..., None]
        second = categorical((share > 0).scatter(2, first, False).double().log(), self._generator)[..., None]
        pair = torch.cat([first, second], 2)
        held = share.gather(2, pair)
        amount = (
            self._steps.setdefault(name, 0.05)
            * held.sum(2, True)
            * (2 * uniform_like(held[..., :1], self._generator) - 1)
        )
        moved = held + torch.cat([amount, -amount], 2)
        rows = (moved > 0).all(2) & ((share > 0).sum(2) > 1)
        proposed = slots.write(
            self.position, Components(share.scatter(2, pair, moved), parameters), rows, self._generator
        )
        before, height = self.position, self._evaluate(proposed)[1]
        self._settle(*accepted(slots, height, self._height, proposed, before, 0 * height, self._generator))
        self._tune(name, (self.position != before).any(1))


def measured(model: Model, sweep: Callable[[], Values], seconds: float) -> pd.DataFrame:
    draws, began = [], time.process_time()
    while time.process_time() - began < seconds:
        values = sweep()
        numbers = {f"{mixture.role}_groups": mixture.present(values).sum(2) for mixture in model.mixtures}
        draws.append(torch.cat([values["unseen"].floor(), *(numbers[name] for name in QUANTITIES[1:])], 1))
    seconds = time.process_time() - began
    ess, r_hat = (each.numpy() for each in convergence(torch.stack(draws, 1)))
    return pd.DataFrame({"sweeps": len(draws), "ESS": ess, "R-hat": r_hat, "ESS/s": ess / seconds}, QUANTITIES)


def study(arguments: argparse.Namespace) -> Model:
    sys.path.insert(0, str(Path(__file__).parents[1] / "models"))
    import sandpipers

    data, occasions = sandpipers.read(*arguments.files) if arguments.files else sandpipers.simulated(arguments.seed)
    spec = sandpipers.model(occasions) if arguments.paper_priors else cr.JollySeber(**sandpipers.FORMULAS)
    return Model(spec, data, torch.device("cpu"))


def main(arguments: argparse.Namespace) -> None:
    model, generator = study(arguments), torch.Generator().manual_seed(arguments.seed)
    sampler = JumpSweep(model, CHAINS)
    state = sampler.start(generator)

    def sweep() -> Values:
        nonlocal state
        state, draw = sampler.sweep(state, generator)
        return draw.values

    while not state.is_warm:
        sweep()
    ours = measured(model, sweep, arguments.seconds)
    sheared = ShearedPosterior(Collapsed(model, state.resolution))
    paper = PaperMoves(sheared, sheared.model_position(state.position), generator)
    for _ in range(TUNING_SWEEPS):
        paper.sweep()
    paper.tuning = False
    theirs = measured(model, paper.sweep, arguments.seconds)
    table = pd.concat({"torchcr": ours, "the paper's moves": theirs}, axis=1)
    table["ratio", ""] = ours["ESS/s"] / theirs["ESS/s"]
    print(table.round(3).to_string())
    print(f"Least ESS per second: {ours['ESS/s'].min() / theirs['ESS/s'].min():.1f} times the paper's.")


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("files", nargs="*", metavar="HISTORIES OCCASIONS")
    options.add_argument("--seconds", type=float, default=120, help="CPU time for each sampler")
    options.add_argument("--paper-priors", action="store_true")
    options.add_argument("--seed", type=int, default=1)
    with torch.no_grad():
        main(options.parse_args())
