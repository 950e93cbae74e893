"""The particle filter: one cloud, taken from each occasion's posterior to the next."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchcr.data.captures import Captures
from torchcr.design.priors import without_seasons
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.gamma_process.truncation import is_too_short
from torchcr.inference.sampler import State
from torchcr.inference.smc.carry import carried, guesses, in_place, places
from torchcr.inference.smc.counts import draw_counts
from torchcr.inference.smc.evidence import bridged
from torchcr.inference.smc.moves import ALONG_THE_RIDGE, FIRST_STEP_SIZE, THOROUGH
from torchcr.inference.smc.schedule import Moment, known_at
from torchcr.inference.smc.stage import Stage
from torchcr.inference.smc.start import starts
from torchcr.inference.smc.tempering import InitialDistribution, resampled, shuffled, temper
from torchcr.inference.smc.weights import log_evidence
from torchcr.model.families import Family
from torchcr.model.model import Model

_BARELY_IDENTIFIED = 2.2  # N's 95% point over its median


class Filter:
    """Independent runs of so many particles each, side by side on the batch axis.

    `clouds` is plain state. It holds the latest cloud, after one for each earlier season if the seasons are separate:
    they are then filtered one by one, since joint weights would be uneven where no season's are. `source` is the study
    from which the latest cloud's captures were cut.
    """

    def __init__(
        self, spec: Family, source: Captures, shape: tuple[int, int], generator: torch.Generator, clouds: list[State]
    ) -> None:
        self.spec, self.source, self.shape, self.generator, self.clouds = spec, source, shape, generator, clouds
        self._stage = self._restored(clouds[-1]) if clouds else None

    def advance(self, data: Captures, moment: Moment) -> dict[str, Tensor]:
        """Take in an occasion, and draw its counts. Raises InputError or CannotCollapse if it has no posterior yet."""
        model = self._model(data, moment, self._atoms)
        continues = bool(self.clouds) and not (self.spec.separate_seasons and self.clouds[-1]["moment"][0] < moment[0])
        stage, cloud = self._carry(model) if continues else self._settled(Stage.near(model, None), [])
        counts = self._counts(stage, cloud, moment)
        if "N" in counts and counts["N"].quantile(0.95) > _BARELY_IDENTIFIED * counts["N"].median():
            cloud = stage.mover(stage.log_posterior, resampled(cloud, self.generator), self.generator, ALONG_THE_RIDGE)
            counts = self._counts(stage, cloud, moment)
        cloud |= {"moment": moment, "resolution": stage.collapsed.saved, "approximation": stage.approximation}
        cloud["atoms"] = stage.model.atoms
        self.clouds = [*self.clouds[: len(self.clouds) - continues], cloud]
        self.source, self._stage = data, stage
        return counts

    def finish(self, model: Model) -> tuple[Stage, State, tuple[float, float]]:
        """An evenly weighted cloud from the whole study's posterior, and the log evidence with its standard error."""
        model = model.truncated(self._atoms)
        if len(self.clouds) > 1:
            old = [self._restored(cloud) for cloud in self.clouds]
            if (shared := places([stage.model for stage in old], model)) is not None:
                return self._joined(old, model, shared)
        if self._stage is None or len(self.clouds) > 1:
            stage, cloud = self._settled(Stage.near(model, None), [])
        elif self._stage.model.data.fingerprint == model.data.fingerprint:
            stage = Stage(Collapsed(model, self._stage.collapsed.saved), self._stage.approximation)
            cloud = self.clouds[-1]
        else:
            stage, cloud = self._carry(model)
        cloud = bridged(stage, self._mixed(stage, cloud), self.generator)
        return stage, cloud, log_evidence(cloud["log_weight"])

    def _counts(self, stage: Stage, cloud: State, moment: Moment) -> dict[str, Tensor]:
        position = resampled(cloud, self.generator)["position"]
        return draw_counts(stage.collapsed, moment[1], stage.model.values_at(position), self.generator)

    def _carry(self, model: Model) -> tuple[Stage, State]:
        old, cloud = self._stage, self.clouds[-1]
        assert old is not None
        stage = Stage.near(model, guesses([old], model, resampled(cloud, self.generator)["position"]))
        return self._settled(stage, carried(old, stage, cloud, self.generator), cloud["step_size"])

    def _joined(self, old: list[Stage], model: Model, shared: Tensor) -> tuple[Stage, State, tuple[float, float]]:
        """Separate seasons' particles are paired at random within a run, and their evidence multiplies."""
        pairs = zip(old, self.clouds, strict=True)
        each = [shuffled(bridged(own, self._mixed(own, cloud), self.generator), self.generator) for own, cloud in pairs]
        product = {
            "position": torch.cat([cloud["position"] for cloud in each], 1),
            "log_density": torch.stack([cloud["log_density"] for cloud in each]).sum(0),
            "log_weight": torch.zeros_like(each[0]["log_weight"]),
        }
        stage = Stage.near(model, guesses(old, model, product["position"]))
        stage, cloud = self._settled(stage, [in_place(old, stage, shared, product, self.generator)])
        values, errors = zip(*(log_evidence(c["log_weight"]) for c in (*each, cloud)), strict=True)
        return stage, self._mixed(stage, cloud), (sum(values), math.hypot(*errors))

    def _mixed(self, stage: Stage, cloud: State) -> State:
        return stage.mover(stage.log_posterior, resampled(cloud, self.generator), self.generator, THOROUGH)

    def _settled(
        self, stage: Stage, ways: list[InitialDistribution], step_size: float = FIRST_STEP_SIZE
    ) -> tuple[Stage, State]:
        """Temper to the stage's posterior; and if need be on to a finer grid's, or afresh with more atoms."""
        ways = ways or starts(stage, *self.shape, self.generator)
        while True:
            cloud = temper(ways, stage.log_posterior, step_size, stage.mover, self.generator)
            values = stage.model.values_at(resampled(cloud, self.generator)["position"])
            if is_too_short(stage.model, values):
                return self._settled(Stage.near(stage.model.truncated(2 * stage.model.atoms), None), [])
            if (finer := stage.collapsed.refined(values)) is None:
                return stage, cloud
            origin = stage.log_posterior
            ways = [
                InitialDistribution(
                    cloud["position"], cloud["log_weight"], origin, cloud["log_density"], cloud["metric"]
                )
            ]
            stage = Stage(finer, stage.approximation)

    @property
    def _atoms(self) -> int:
        return self.clouds[-1]["atoms"] if self.clouds else 0

    def _model(self, data: Captures, moment: Moment, atoms: int) -> Model:
        known = known_at(data, moment, self.spec.separate_seasons)
        absent = {season.label for season in data.seasons} - {season.label for season in known.seasons}
        spec = replace(self.spec, fixed=without_seasons(self.spec.fixed, absent))
        return Model(spec, known, self.generator.device).truncated(atoms)

    def _restored(self, cloud: State) -> Stage:
        model = self._model(self.source, cloud["moment"], cloud["atoms"])
        return Stage(Collapsed(model, cloud["resolution"]), cloud["approximation"])
