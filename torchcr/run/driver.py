"""Runs any sampler until its draws are good enough."""

import math
from collections.abc import Iterator
from dataclasses import asdict

import numpy as np
import torch
from torch import Tensor

from torchcr.design.quantities import Quantity
from torchcr.errors import InputError
from torchcr.inference.choose import choose_sampler
from torchcr.inference.memory import numbers_allowed, require_room
from torchcr.inference.sampler import State, SweepState
from torchcr.inference.stopping import NOWHERE_NEAR, Standards
from torchcr.inference.target import compiles
from torchcr.inference.trace import Trace
from torchcr.likelihood.resolution import CannotCollapse
from torchcr.model.model import Model
from torchcr.ops.random import restore
from torchcr.results.assemble import assemble
from torchcr.results.record import FitData
from torchcr.results.summary import diagnostics, side_by_side
from torchcr.run.loop import Save, load_kernel, run_steps
from torchcr.run.monitor.board import Board
from torchcr.run.monitor.progress import Progress
from torchcr.run.settings import Settings

_SWEEPS_PER_REPORT = {"cpu": 10, "cuda": 25}  # for which a GPU is waited on
_FIRST_CHECK, _FAIR_TRIAL = {"cpu": 120, "cuda": 50}, 400  # draws of each chain
_MOST_DRAWS, _MOST_GRADIENTS = 5000, 60_000  # for each chain, per thousand of ESS asked for
_PART_WAY = 0.75  # the worst of many noisy figures overstates the draws still needed, so the next check comes sooner
_MOST_TRACED = 60
_COPIES_OF_DRAWS = 4  # that are in memory while they are summarised
_CPU = torch.device("cpu")


class Driver:
    """Every decision rests on the draws alone, never on the clock, so a resumed run repeats an unbroken one."""

    def __init__(self, model: Model, settings: Settings, board: Board, progress: Progress, saved: State | None = None):
        self.model, self.settings, self.board, self.progress = model, settings, board, progress
        self.generator = torch.Generator(model.device).manual_seed(settings.seed)
        fresh: State = {
            "collapse": settings.collapse,
            "sampler": None,
            "trace": None,
            "logged": 0,
            "seconds": 0.0,
            "notes": [],
            "next_check": 0,
        }
        self.state: State = saved or fresh
        if saved:
            restore(self.generator, saved["generator"])
        # Compiled code is faster in double precision than tensors are in single.
        dtype = torch.float32 if settings.float32 and not compiles(model.device) else torch.float64
        self.sampler = choose_sampler(model, settings.chains, self.state["collapse"], dtype)
        self.trace = Trace(model, self.state["trace"])
        self._diagnostics: np.ndarray | None = None
        self._stage = ""

    @property
    def target_ess(self) -> float:
        return self.settings.ess or self.sampler.target_ess

    def checkpoint(self) -> State:
        return self.state | {"trace": self.trace.state, "generator": self.generator.get_state()}

    def run(self, save: Save | None) -> FitData:
        if self.state["collapse"]:
            load_kernel(self.model.device, self.progress)
        with torch.no_grad():
            run_steps(self._steps(), self.state, self.checkpoint, self.board, save)
            details: State = {"sampler": self.sampler.name, "target_ess": self.target_ess}
            details |= {"target_r_hat": self.sampler.target_r_hat, **{k: self.state[k] for k in ("notes", "seconds")}}
            details["settings"] = asdict(self.settings)
            return assemble(
                Trace(self.sampler.model, self.trace.state),
                self.state["sampler"].resolution,
                details,
                self._diagnostics,
            )

    def _steps(self) -> Iterator[bool]:
        finished = False
        while not finished:
            try:
                finished = self._advance()
            except CannotCollapse as cause:
                self._augment(str(cause))
            yield finished

    def _advance(self) -> bool:
        """One step of the run; true when it is finished."""
        state, trace = self.state, self.trace
        if state["sampler"] is None:
            self._show("Finding the mode", 0)
            state["sampler"] = self.sampler.start(self.generator)
            return False
        kind = self.model.device.type
        first_check = math.ceil(max(_FIRST_CHECK[kind], self.target_ess / self.settings.chains))
        due = self.settings.draws or state["next_check"] or first_check
        if trace.draws >= due:
            return self._check()
        # A run of a given length may be extended from any draw, so it takes them one at a time.
        sweeps = 1 if self.settings.draws else self.sampler.sweeps_at_once(state["sampler"])
        state["sampler"], draw = self.sampler.sweep(state["sampler"], self.generator, sweeps)
        waiting = trace.state["waiting"]
        if len(waiting) >= _SWEEPS_PER_REPORT[kind] or (
            waiting and bool(waiting[-1]["population"]) != bool(draw.population)
        ):
            self._log()
        trace.add(draw, self.generator)
        if draw.population:
            held, remedy = _COPIES_OF_DRAWS * trace.numbers_per_draw * due, "Ask for fewer draws or chains"
            require_room(held, _CPU, f"Keeping {due:,.0f} draws of each chain", remedy)
            expected = max(due, 0 if self.settings.draws else state.get("expected", 0))
            self._show("Sampling", trace.draws, expected, f"{trace.draws} draws{state.get('latest', '')}")
        else:
            self._show("Warming up", state["logged"])
        return False

    def _check(self) -> bool:
        """Set the time of the next check, or else finish if the sampler finds that the draws can stand."""
        state, trace = self.state, self.trace
        shortfall, r_hat = self._diagnosed()
        is_hopeless = trace.draws >= _FAIR_TRIAL and r_hat > max(NOWHERE_NEAR, 1 + 0.7 * (state.get("r_hat", 1) - 1))
        used = max(trace.draws / _MOST_DRAWS, float(trace.statistics()["n_steps"][0].sum()) / _MOST_GRADIENTS)
        held = _COPIES_OF_DRAWS * trace.numbers_per_draw * trace.draws
        room = min(max(1.0, self.target_ess / 1000) / used, numbers_allowed(_CPU) / held)
        if not self.settings.draws and shortfall > 1 and room > 1.05 and not is_hopeless:
            state["next_check"] = math.ceil(trace.draws * min(max(shortfall**_PART_WAY, 1.12), 2.0, room))
            state["expected"], state["r_hat"] = trace.draws * min(1.05 * shortfall, room), r_hat
            return False
        revised = self.sampler.review(state["sampler"], trace.values(200), self.generator)
        if revised is not None:
            self._restart(revised)
        return revised is None

    def _diagnosed(self) -> tuple[float, float]:
        """How many times as many draws are needed, and the main rows' worst R-hat. The others wait until those pass."""
        state, trace = self.state, self.trace
        is_new = bool(trace.state["waiting"])  # and not a finished run that is resumed
        self._log()
        quantities = trace.quantities()
        standards, draws = (
            Standards.of(quantities, self.target_ess, self.sampler.target_r_hat),
            side_by_side(quantities)[1],
        )
        main, figures = standards.is_main, np.full((3, draws.shape[2]), np.nan)
        figures[:, main] = diagnostics(draws[..., main])
        self._diagnostics = None
        if self.settings.draws or standards.shortfalls(*figures).max() <= 1:
            figures[:, ~main] = diagnostics(draws[..., ~main])
            self._diagnostics = figures
        ess = float(np.nan_to_num(figures[0, main], nan=np.inf, posinf=np.inf).min())
        r_hat = float(np.nan_to_num(figures[2, main], nan=1.0, posinf=100.0).max())
        state["latest"] = f"; at the last check ESS {ess:.0f}, R-hat {r_hat:.3f}"
        if is_new:
            step, (names, traced) = state["logged"] - 1, _traced(quantities)
            divergences = float(trace.statistics()["diverging"].sum())
            self.board.diagnostics(step, {"least_ess_bulk": ess, "largest_r_hat": r_hat, "divergences": divergences})
            self.board.histograms(step, names, traced.flatten(0, 1).numpy())
        *of_ess, of_r_hat = standards.shortfalls(*figures).max(1).tolist()
        return max(*of_ess, min(of_r_hat, 1.4)), r_hat  # R-hat is too noisy to say how many more draws it needs

    def _augment(self, cause: str) -> None:
        if self.model.between:
            raise InputError(f"This robust design cannot be fitted, because {cause}. Use fewer covariates.")
        self.state["notes"].append(f"The slower augmented sampler was used, because {cause}.")
        self.state["collapse"] = False
        self.sampler = choose_sampler(self.model, self.settings.chains, collapse=False)
        self._restart(None)

    def _restart(self, sampler_state: SweepState | None) -> None:
        self.trace = Trace(self.model)
        self.state |= {"sampler": sampler_state, "next_check": 0, "expected": 0, "r_hat": 1, "latest": ""}

    def _log(self) -> None:
        if not self.trace.state["waiting"]:
            return
        quantities, statistics = self.trace.flush()
        names, draws = _traced(quantities)
        traced = torch.cat([draws, torch.stack(list(statistics.values()), -1)], -1)
        names = [*names, *(f"sampler/{name}" for name in statistics)]
        self.board.traces(self.state["logged"], names, traced.numpy())
        self.state["logged"] += len(traced)

    def _show(self, stage: str, completed: float, total: float | None = None, detail: str = "") -> None:
        if stage != self._stage:
            self._stage = stage
            self.progress.stage(stage, total)
        self.progress.update(completed, detail, total)


def _traced(quantities: list[Quantity]) -> tuple[list[str], Tensor]:
    """The rows that TensorBoard gets, and their draws side by side."""
    names, draws = side_by_side([quantity for quantity in quantities if quantity.headline])
    return names[:_MOST_TRACED], draws[..., :_MOST_TRACED]
