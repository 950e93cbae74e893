"""Runs any sampler until its draws are good enough."""

import math
from collections.abc import Iterator
from dataclasses import asdict

import torch
from torch import Tensor

from torchcr.design.quantities import Quantity
from torchcr.inference.choose import choose_sampler
from torchcr.inference.memory import numbers_allowed, require_room
from torchcr.inference.sampler import State
from torchcr.inference.trace import Trace
from torchcr.likelihood.resolution import CannotCollapse
from torchcr.model.model import Model
from torchcr.ops.diagnostics import convergence
from torchcr.results.assemble import assemble
from torchcr.results.fit import Fit
from torchcr.results.summary import side_by_side, without_gaps
from torchcr.run.loop import Save, run_steps
from torchcr.run.monitor.board import Board
from torchcr.run.monitor.progress import Progress
from torchcr.run.settings import Settings

_SWEEPS_PER_REPORT = 10
_FIRST_CHECK = 120
_MOST_DRAWS, _MOST_GRADIENTS = 5000, 25_000  # for each chain, per thousand of ESS asked for
_MOST_GRADIENTS_WITH_JUMPS = 60_000  # whose paths are long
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
            self.generator.set_state(saved["generator"].cpu())
        self.sampler = choose_sampler(model, settings.chains, self.state["collapse"])
        self.trace = Trace(model, self.state["trace"])
        self._diagnostics: tuple[Tensor, Tensor] | None = None
        self._stage = ""

    @property
    def target_ess(self) -> float:
        return self.settings.ess or self.sampler.target_ess

    def checkpoint(self) -> State:
        return self.state | {"trace": self.trace.state, "generator": self.generator.get_state()}

    def run(self, save: Save | None) -> Fit:
        with torch.no_grad():
            run_steps(self._steps(), self.state, self.checkpoint, self.board, save)
            details: State = {"sampler": self.sampler.name, "target_ess": self.target_ess}
            details |= {"target_r_hat": self.sampler.target_r_hat, **{k: self.state[k] for k in ("notes", "seconds")}}
            self.model.dense_dtype = torch.float64
            details["settings"] = asdict(self.settings)
            return assemble(self.trace, self.state["sampler"].get("resolution"), details, self._diagnostics)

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
        # The search for the mode takes differences of gradients, which single precision would drown.
        self.model.dense_dtype = torch.float32 if self.settings.float32 and state["sampler"] else torch.float64
        if state["sampler"] is None:
            self._show("Finding the mode", 0)
            state["sampler"] = self.sampler.start(self.generator)
            return False
        due = self.settings.draws or state["next_check"] or max(_FIRST_CHECK, self.target_ess / self.settings.chains)
        if trace.draws >= due:
            return self._check()
        state["sampler"], draw = self.sampler.sweep(state["sampler"], self.generator)
        if len(trace.state["waiting"]) >= _SWEEPS_PER_REPORT or (draw.census and not trace.draws):
            self._log()
        trace.add(draw, self.generator)
        if draw.census:
            held, remedy = _COPIES_OF_DRAWS * trace.numbers_per_draw * due, "Ask for fewer draws or chains"
            require_room(held, _CPU, f"Keeping {due:,.0f} draws of each chain", remedy)
            self._show("Sampling", trace.draws, f"{trace.draws} of {due:.0f} draws{state.get('latest', '')}")
        else:
            self._show("Warming up", state["logged"])
        return False

    def _check(self) -> bool:
        state, trace = self.state, self.trace
        is_new = bool(trace.state["waiting"])  # and not a finished run that is resumed
        self._log()
        quantities = trace.quantities()
        self._diagnostics = convergence(without_gaps(side_by_side(quantities)[1]))
        monitored = torch.tensor([quantity.monitored for quantity in quantities for _ in quantity.rows], device="cpu")
        ess = float(self._diagnostics[0][monitored].nan_to_num(torch.inf).min())
        r_hat = float(self._diagnostics[1][monitored].nan_to_num(1.0, 100.0).max())
        state["latest"] = f"; at the last check ESS {ess:.0f}, R-hat {r_hat:.3f}"
        statistics = trace.statistics()
        pooled = {"least_ess_bulk": ess, "largest_r_hat": r_hat, "divergences": float(statistics["diverging"].sum())}
        if is_new:
            step, (names, draws) = state["logged"] - 1, _traced(quantities)
            self.board.diagnostics(step, pooled)
            self.board.histograms(step, names, draws.flatten(0, 1).numpy())

        # R-hat is too noisy to say how many more draws it needs.
        shortfall = max(self.target_ess / ess, min((r_hat - 1) / (self.sampler.target_r_hat - 1), 1.4))
        most_gradients = _MOST_GRADIENTS_WITH_JUMPS if "jumps" in self.model.structures else _MOST_GRADIENTS
        used = max(trace.draws / _MOST_DRAWS, float(statistics["n_steps"][0].sum()) / most_gradients)
        held = _COPIES_OF_DRAWS * trace.numbers_per_draw * trace.draws
        room = min(max(1.0, self.target_ess / 1000) / used, numbers_allowed(_CPU) / held)
        if not self.settings.draws and shortfall > 1 and room > 1.05:
            state["next_check"] = math.ceil(trace.draws * min(max(1.05 * shortfall, 1.15), 2.5, room))
            return False
        revised = self.sampler.review(state["sampler"], trace.values(200))
        if revised is not None:
            self._restart(revised)
        return revised is None

    def _augment(self, cause: str) -> None:
        self.state["notes"].append(f"The slower augmented sampler was used, because {cause}.")
        self.state["collapse"] = False
        self.sampler = choose_sampler(self.model, self.settings.chains, collapse=False)
        self._restart(None)

    def _restart(self, sampler_state: State | None) -> None:
        self.trace = Trace(self.model)
        self.state |= {"sampler": sampler_state, "next_check": 0, "latest": ""}

    def _log(self) -> None:
        if not self.trace.state["waiting"]:
            return
        quantities, statistics = self.trace.flush()
        names, draws = _traced(quantities)
        traced = torch.cat([draws, torch.stack(list(statistics.values()), -1)], -1)
        names = [*names, *(f"sampler/{name}" for name in statistics)]
        self.board.traces(self.state["logged"], names, traced.cpu().numpy())
        self.state["logged"] += len(traced)

    def _show(self, stage: str, completed: float, detail: str = "") -> None:
        if stage != self._stage:
            self._stage = stage
            self.progress.stage(stage, None)
        self.progress.update(completed, detail)


def _traced(quantities: list[Quantity]) -> tuple[list[str], Tensor]:
    """The rows that TensorBoard gets, and their draws side by side."""
    names, draws = side_by_side([quantity for quantity in quantities if quantity.headline])
    return names[:_MOST_TRACED], draws[..., :_MOST_TRACED]
