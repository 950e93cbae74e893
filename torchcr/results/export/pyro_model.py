"""A model and its data as an ordinary Pyro model."""

from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from scipy.special import ndtr
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.errors import InputError
from torchcr.inference.adaptation.transport import Transport
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.kernels.continuous import dispersed
from torchcr.inference.target import Target
from torchcr.likelihood.linked.seasons import LinkedSeasons
from torchcr.likelihood.resolution import CannotCollapse
from torchcr.model.model import Model
from torchcr.results.export.pyro_sites import SitePrior, pyro_sites

_ROUGH_DRAWS = 96


class PyroModel:
    """Call it with no arguments. It returns the quantities by their names in `fit.posterior`.

    `parameters` lists its sample sites, and `labels` gives each quantity's axes. The factor is named "likelihood".
    """

    def __init__(self, model: Model) -> None:
        _refuse_unknown_size(model)
        with torch.no_grad():
            collapsed, rough = _rough_posterior(model)
            quantities = model.report(rough)
        self._model, self._likelihood = model, collapsed.likelihood
        rows = {
            row: draws
            for each in quantities
            for row, draws in zip(
                each.rows, each.draws.reshape(len(each.draws), -1).expand(_ROUGH_DRAWS, -1).T, strict=True
            )
        }
        self._sites = list(pyro_sites(model.space, rough, rows))
        self._sizes = [site.start.numel() for site in model.space.sites.values()]
        self._shapes = {each.name: tuple(len(axis.labels) for axis in each.axes) for each in quantities}
        self.labels = {each.name: {axis.name: axis.labels for axis in each.axes} for each in quantities}
        self.parameters = [site.name for site in self._sites]
        # A coefficient that is sampled standardised is reported under its own name too.
        hidden = [name.removesuffix(" standardised") for name in self.parameters if name.endswith(" standardised")]
        self._rows = {row: (each.name, j) for each in quantities for j, row in enumerate(each.rows) if row in hidden}
        self._total_name = model.abundance.name if model.abundance else None  # N, or a robust design's N_total
        self._draws_total = bool(model.abundance and model.abundance.summed_out)
        if self._total_name:
            axes = () if model.between else model.calendar.season_axes
            self.labels[self._total_name] = {axis.name: axis.labels for axis in axes}
            self.parameters += [f"{self._total_name} standardised"] * self._draws_total
        self._log_likelihood = Target(self._log_likelihood_at, collapsed.batch)
        self._reported = Target(self._reported_at, collapsed.batch)

    def __call__(self) -> dict[str, Tensor]:
        sampled, values, batch = self._sampled()
        flat = torch.cat([value.flatten(1) for value in values.values()], 1)
        if pyro.poutine.get_mask() is not False:  # which is how Predictive says that no density is needed
            pyro.factor("likelihood", self._log_likelihood(flat).view(batch))
        sizes = [torch.Size(shape).numel() for shape in self._shapes.values()]
        *parts, ever_seen = _GradientOnDemand.apply(flat, self._reported).tensor_split(
            torch.tensor(sizes).cumsum(0).tolist(), 1
        )
        by_name = dict(zip(self._shapes, parts, strict=True))
        quantities = {name: by_name[name].reshape((*batch, *shape)) for name, shape in self._shapes.items()}
        quantities |= {row: by_name[name][:, j].view(batch) for row, (name, j) in self._rows.items()}
        if self._total_name:
            quantities[self._total_name] = self._total(values, ever_seen, batch)
        for name, value in quantities.items():
            if name not in sampled:
                self._record(name, value, len(self.labels.get(name, ())))
        return quantities | sampled

    def _sampled(self) -> tuple[dict[str, Tensor], Values, torch.Size]:
        """The sample sites; the model's values, with any plates around the call flattened into one axis; and those."""
        space, batch, sampled = self._model.space, torch.Size(), {}
        values: Values = {}
        for name, site in space.sites.items():
            parts = []
            for own in (each for each in self._sites if each.site is site):
                x = sampled[own.name] = pyro.sample(own.name, SitePrior(own, values, batch))
                x = torch.as_tensor(x, dtype=torch.float64, device=space.device)
                leading = x.shape[: x.ndim - len(own.shape)]
                if x.shape[len(leading) :] != own.shape:
                    raise InputError(f"'{own.name}' has the shape {tuple(own.shape)}, and was given {tuple(x.shape)}.")
                parts.append((x if own.unit == 1 else x / own.unit).reshape(*leading, -1))
            wider = torch.broadcast_shapes(batch, *(part.shape[:-1] for part in parts))
            if wider != batch:
                values, batch = {key: _widened(x, batch, wider) for key, x in values.items()}, wider
            value = torch.cat([part.expand(*batch, -1) for part in parts], -1).view(-1, *site.start.shape)
            values[name] = value * space.scale_of(site, values) if site.scale_site else value
        return sampled, values, batch

    def _total(self, values: Values, ever_seen: Tensor, batch: torch.Size) -> Tensor:
        """Where N is summed out, it is its negative binomial's quantile at a standard normal score.

        So it has its posterior law and costs a sampler nothing, yet a larger model can build on it. Its gradient is
        that of the normal approximation.
        """
        assert self._model.abundance is not None
        name, seen = self._model.abundance.name, self._model.abundance.seen
        axes = len(self.labels[name])
        if self._draws_total:
            from scipy.stats import nbinom  # slow to import, and no fit needs it

            zero = torch.zeros_like(seen if axes else seen[0])
            score = pyro.sample(f"{name} standardised", dist.Normal(zero, 1.0).to_event(axes))
            score = torch.as_tensor(score, dtype=seen.dtype, device=seen.device)
            score, chance = score if axes else score[..., None], ever_seen.view(*batch, -1).clamp(1e-12, 1 - 1e-12)
            level = ndtr(score.numpy(force=True)).clip(1e-15, 1 - 1e-15)
            exact = seen.new_tensor(nbinom.ppf(level, seen.numpy(force=True), chance.numpy(force=True)))
            smooth = (seen + score * (seen * (1 - chance)).sqrt()) / chance
        else:
            smooth = values["unseen"].view(*batch, -1)
            exact = smooth.detach().floor()
        total = seen + exact + (smooth - smooth.detach())
        return total if axes else total[..., 0]

    def _record(self, name: str, value: Tensor, axes: int) -> None:
        given = pyro.deterministic(name, value, event_dim=axes)
        if given is not value and not torch.isclose(torch.as_tensor(given).to(value), value, equal_nan=True).all():
            remedy = " A coefficient with a prior of your own, in priors=, is one of them." * (name in self._rows)
            raise InputError(
                f"'{name}' follows from the parameters, so it cannot be supplied. Those are: "
                f"{', '.join(self.parameters)}.{remedy}"
            )

    def _values(self, flat: Tensor) -> Values:
        pieces = zip(self._model.space.sites.values(), flat.split(self._sizes, 1), strict=True)
        return self._model.complete({site.name: x.reshape(len(flat), *site.start.shape) for site, x in pieces})

    def _log_likelihood_at(self, flat: Tensor) -> Tensor:
        return self._likelihood(self._values(flat))

    def _reported_at(self, flat: Tensor) -> Tensor:
        """The quantities side by side, and then each season's chance of being seen, where N needs it."""
        values, tabulator, seasons = self._values(flat), self._likelihood.tabulator, self._likelihood.seasons
        each = [quantity.draws for quantity in self._model.report(values)]
        if self._draws_total:
            each.append((seasons if isinstance(seasons, LinkedSeasons) else tabulator).ever_seen(tabulator(values)))
        return torch.cat([x.reshape(len(x), -1).expand(len(flat), -1) for x in each], 1)


class _GradientOnDemand(torch.autograd.Function):
    """Few models build on the quantities, so they are computed fast, and again with a gradient only if one does."""

    @staticmethod
    def forward(ctx: Any, flat: Tensor, target: Target) -> Tensor:
        ctx.save_for_backward(flat)
        ctx.function = target.function
        return target(flat.detach())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        function: Callable[[Tensor], Tensor] = ctx.function
        with torch.enable_grad():
            flat = ctx.saved_tensors[0].detach().requires_grad_()
            return torch.autograd.grad(function(flat), flat, gradients[0])[0], None


def _widened(x: Tensor, batch: torch.Size, wider: torch.Size) -> Tensor:
    return x.view(*batch, *x.shape[1:]).expand(*wider, *x.shape[1:]).reshape(-1, *x.shape[1:])


def _rough_posterior(model: Model) -> tuple[Collapsed, Values]:
    """Draws around the mode, and a likelihood whose quadrature is fine enough for them."""
    try:
        collapsed, laplace = Collapsed.at_mode(model)
        transport, generator = Transport.from_laplace(model.space, laplace), torch.Generator(model.device)
        values = model.values_at(
            dispersed(collapsed.log_posterior, transport, _ROUGH_DRAWS, generator.manual_seed(0), 1.0)
        )
        return collapsed.refined(values) or collapsed, values
    except CannotCollapse as cause:
        raise InputError(f"This model has no likelihood that Pyro could take, because {cause}. Use fit.") from None


def _refuse_unknown_size(model: Model) -> None:
    unknown = [("GammaProcess()", "waves", "a formula for arrival,")] * bool(model.atoms)
    for mixture in (each for each in model.mixtures if each.varies):
        if mixture.role == "arrival":
            unknown.append(("NormalMixture()", "flocks", "a number, as in NormalMixture(3),"))
        else:
            unknown.append((f"mixture() in the {mixture.role} formula", "groups", "a number, as in mixture(2),"))
    for name, what, remedy in unknown:
        raise InputError(
            f"{name} has an unknown number of {what}, which Pyro's samplers cannot change. Give {remedy} or use fit."
        )
