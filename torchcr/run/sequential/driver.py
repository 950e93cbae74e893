"""Takes a particle filter over a study's occasions, and makes the fit's record from the last particles."""

import math
from collections.abc import Iterator
from dataclasses import asdict

import numpy as np
import torch
from torch import Tensor

from torchcr.data.captures import Captures
from torchcr.data.wording import counted
from torchcr.errors import InputError
from torchcr.inference.sampler import State
from torchcr.inference.smc.counts import summary_of
from torchcr.inference.smc.draws import final_trace
from torchcr.inference.smc.filter import Filter
from torchcr.inference.smc.schedule import Moment, moments
from torchcr.inference.smc.weights import log_evidence, log_evidence_by_run
from torchcr.likelihood.resolution import CannotCollapse
from torchcr.model.model import Model
from torchcr.ops.random import restore
from torchcr.results.assemble import assemble
from torchcr.results.record import FitData
from torchcr.run.loop import Save, load_kernel, run_steps
from torchcr.run.monitor.board import Board
from torchcr.run.monitor.progress import Progress
from torchcr.run.settings import Settings
from torchcr.run.storage.packed_study import packed, unpacked

_TARGET_ESS, _TARGET_R_HAT = 400.0, 1.04  # R-hat is noisy over runs as short as these
_LARGEST_EVIDENCE_ERROR = 0.5


class SequentialDriver:
    """`model` is the whole study's. Taking a season at once, by updates or after a kill gives the very same draws."""

    def __init__(self, model: Model, settings: Settings, cautions: list[str], saved: State | None = None) -> None:
        assert settings.draws is not None
        self.model, self.settings = model, settings
        self.generator = torch.Generator(model.device).manual_seed(settings.seed)
        fresh: State = {"taken": (0, -1), "rows": [], "skipped": [], "logged": 0, "seconds": 0.0}
        self.state: State = {name: (saved or fresh)[name] for name in fresh} | {"cautions": cautions}
        source, clouds = (unpacked(saved["source"]), saved["clouds"]) if saved else (model.data, [])
        if saved:
            restore(self.generator, saved["generator"])
        self.filter = Filter(model.spec, source, (settings.chains, settings.draws), self.generator, clouds)

    def checkpoint(self) -> State:
        studies = {"study": packed(self.model.data), "source": packed(self.filter.source)}
        return self.state | studies | {"clouds": self.filter.clouds, "generator": self.generator.get_state()}

    def run(self, board: Board, progress: Progress, save: Save | None) -> FitData:
        board.describe(self.model.spec, self.model.data, self.settings)
        load_kernel(self.model.device, progress)
        with torch.no_grad():
            run_steps(self._steps(board, progress), self.state, self.checkpoint, board, save)
            progress.stage("Drawing the population", None)
            return self._fit()

    def _steps(self, board: Board, progress: Progress) -> Iterator[bool]:
        data = self.model.data
        due = [moment for moment in moments(data) if moment > self.state["taken"]]
        progress.stage("Taking in the occasions", len(due))
        for done, moment in enumerate(due, 1):
            self._take(moment, board)
            progress.update(done, data.seasons[moment[0]].name_occasion(moment[1]))
            yield done == len(due)

    def _take(self, moment: Moment, board: Board) -> None:
        data, state = self.model.data, self.state
        season, state["taken"] = data.seasons[moment[0]], moment
        try:
            counts = self.filter.advance(data, moment)
        except (InputError, CannotCollapse) as cause:
            state["skipped"].append((season.name_occasion(moment[1]), _reason(cause)))
            return
        where = {"season": season.label} if season.label else {}
        seen = len(np.unique(season.animal[season.occasion <= moment[1]]))
        rows = {quantity: summary_of(draws) for quantity, draws in counts.items()}
        for quantity, row in rows.items():
            state["rows"].append(
                where | {"occasion": season.occasions[moment[1]], "quantity": quantity, "seen": seen} | row
            )
        self._log(board, counts, rows)

    def _log(self, board: Board, counts: dict[str, Tensor], rows: dict[str, dict[str, float]]) -> None:
        step, cloud = self.state["logged"], self.filter.clouds[-1]
        by_run = {name: draws.view(self.settings.chains, -1).median(1).values for name, draws in counts.items()}
        by_run |= {
            "sampler/particle_ess": cloud["ess"],
            "sampler/log_evidence": log_evidence_by_run(cloud["log_weight"]),
        }
        board.traces(step, list(by_run), torch.stack(list(by_run.values()), 1)[None].cpu().numpy())
        pooled = {f"{name}/{point}": row[point] for name, row in rows.items() for point in ("q2.5", "q50", "q97.5")}
        pooled |= {"particle_ess": float(cloud["ess"].sum()), "tempering_steps": cloud["steps"]}
        board.diagnostics(step, pooled | {"log_evidence": log_evidence(cloud["log_weight"])[0]})
        board.histograms(step, list(counts), torch.stack(list(counts.values()), 1).cpu().numpy())
        self.state["logged"] += 1

    def _fit(self) -> FitData:
        model, state = self.model, self.state
        try:
            stage, cloud, (evidence, error) = self.filter.finish(model)
        except CannotCollapse as cause:
            raise cannot_filter(cause) from None
        cautions = list(state["cautions"])
        if error > _LARGEST_EVIDENCE_ERROR:
            cautions.append(
                f"The runs disagree on the log evidence (standard error {error:.1f}), so it may be too low by more "
                "than that. Ask for more draws before using a Bayes factor."
            )
        abundance = model.abundance
        if abundance and abundance.largest and abundance.prior is None:
            evidence -= len(model.data.seasons) * math.log(abundance.largest + 1)  # the flat prior's constant
        details: State = {"sampler": "smc", "target_ess": _TARGET_ESS, "target_r_hat": _TARGET_R_HAT}
        details |= {"notes": self._notes(model.data), "cautions": cautions, "seconds": state["seconds"]}
        details |= {"settings": asdict(self.settings), "log_evidence": [evidence, error]}
        rows = state["rows"]
        in_season = {name: [row[name] for row in rows] for name in rows[0]} if rows else None
        return assemble(final_trace(stage, cloud, self.generator), stage.collapsed.saved, details, in_season=in_season)

    def _notes(self, data: Captures) -> list[str]:
        notes, season = [], data.seasons[-1]
        if skipped := self.state["skipped"]:
            occasion, cause = skipped[-1]
            notes.append(
                f"There is no in-season estimate after {counted(len(skipped), 'occasion')}. After {occasion}: {cause}"
            )
        if season.planned is not None and (planned := int((season.planned != season.kinds).sum())):
            notes.append(
                f"With {counted(planned, 'occasion')} still to come, N, the stays and the rows for later occasions "
                "are forecasts, which lean on the model of arrival."
            )
        return notes


def cannot_filter(cause: CannotCollapse) -> InputError:
    return InputError(f"Sequential Monte Carlo cannot fit this model, because {cause}. Use fit, or --method gibbs.")


def _reason(cause: Exception) -> str:
    """Without the remedy, since later occasions are the remedy."""
    return f"{str(cause).split('. ')[0].rstrip('.')}."
