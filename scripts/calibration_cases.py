"""The models that are calibrated. Every prior is given, since the defaults take their scale from the data."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch

import torchcr as cr
from torchcr.model.families import Family

WIND = [0.3, -1.0, 0.8, 0.1, -0.4, 1.1, -0.7, 0.5]
PILOT = {"mass[mean]": 0, "mass[sd]": 1, "wing[mean]": 0, "wing[sd]": 1, "size[rate]": 1.5}
PILOT |= dict.fromkeys(("sex_share[F]", "sex_share[M]", "site_share[a]", "site_share[b]"), 0.5)
PILOT |= {f"place_share[{place}]": 1 / 3 for place in "abc"}
PILOT |= {f"{name}[{parameter}]": 0.4 for name in "xy" for parameter in ("mean", "rate", "variance")}
"""Tells the simulator what kind of covariate each name is."""


@dataclass(frozen=True)
class Case:
    model: Family
    rows: tuple[str, ...]  # ranked beside N, the stays and every parameter with a prior here
    occasions: dict = field(default_factory=lambda: {"time": [0, 1, 2, 4, 5, 6]})
    method: str = "default"  # or "augmented" or "smc"
    draws: int = 40  # for each chain; ranks need about a hundred in all
    extra: dict = field(default_factory=dict)  # priors that simulate the covariates which the fit takes as given

    def design(self, labels: list[str]) -> pd.DataFrame:
        one = pd.DataFrame(self.occasions)
        return pd.concat([one.assign(wind=np.resize(WIND, len(one)), replicate=label) for label in labels])


def _normal(*names: str, mean: float = 0.0, sd: float = 0.4) -> dict:
    return dict.fromkeys(names, dist.Normal(mean, sd))


def _positive(name: str, median: float) -> dict:
    return {name: dist.LogNormal(float(np.log(median)), 0.25)}


def _changing(name: str) -> dict:
    means = _normal(f"{name}[mean]", f"{name}[initial_mean]", f"survival[{name}]")
    scales = _positive(f"{name}[variance]", 0.5) | _positive(f"{name}[initial_variance]", 0.8)
    return means | scales | _positive(f"{name}[rate]", 0.35)


def _moves(*moves: str, term: str = "", mean: float = -1.0) -> dict:
    return _normal(*(f"transition[from={origin}:to={destination}{term}]" for origin, destination in moves), mean=mean)


_CAPTURE, _SURVIVAL = _normal("capture[Intercept]"), _normal("survival[Intercept]", mean=1.0)
_OPEN, _MASS = _CAPTURE | _SURVIVAL, _normal("mass[mean]") | _positive("mass[sd]", 1.0)
_RESPONSES = _normal("capture[caught_before]", "capture[caught_last]", "capture[mass]")
_ARRIVAL = _normal("arrival[first]", mean=0.5)
_SEX = {"sex_share": dist.Dirichlet(torch.tensor([6.0, 6.0]))}

_voles = Case(cr.Closed(capture="~ caught_before + caught_last + mass", priors=_CAPTURE | _RESPONSES | _MASS), ())
_stopover = Case(cr.JollySeber(arrival="~ first", survival="~ x", priors=_OPEN | _ARRIVAL | _changing("x")), ())
_plain = Case(cr.JollySeber(arrival="~ first", priors=_OPEN | _ARRIVAL), ())
_joint = Case(
    cr.Closed(
        capture="~ mass + wing + sex",
        priors=_CAPTURE
        | _normal("capture[mass]", "capture[wing]", "capture[sex=M]", "wing[mean]", "wing_slope[sex=M]")
        | _normal("mass_slope[sex=M]", "wing_slope[mass]", mean=1.0)
        | _MASS
        | _positive("wing[sd]", 0.7)
        | _SEX,
    ),
    ("N[sex=M]",),
)
_refuelling = Case(
    cr.JollySeber(
        arrival="~ first",
        survival="~ x",
        covariates={"x": cr.OrnsteinUhlenbeck(start="arrival"), "sex": cr.Categorical()},
        priors=_stopover.model.priors | _SEX | _normal("x_slope[sex=M]", mean=1.5) | _normal("x[mean]", mean=1.5),
    ),
    (),
)
_eight = {"time": list(range(8))}
_default = Case(
    cr.JollySeber(priors=_OPEN | _normal("arrival[first]", sd=2.5) | {"arrival_sd[1|occasion]": dist.HalfNormal(1.5)}),
    ("present[4]", "arrivals[2]", "arrival_share[4]"),
    _eight,
)

CASES = {
    "closed: responses and mass": _voles,
    "closed: heterogeneity and group size": Case(
        cr.Closed(
            capture="~ size + (1|animal)",
            covariates={"size": cr.Poisson(shift=1)},
            priors=_CAPTURE
            | _normal("capture[size]", sd=0.15)
            | _positive("size[rate]", 1.5)
            | _positive("capture_sd[1|animal]", 0.7),
        ),
        ("size[total]",),
    ),
    "closed: mass, wing and sex together": _joint,
    "closed: a table of two categories": Case(
        cr.Closed(
            capture="~ sex + site",
            priors=_CAPTURE | _normal("capture[sex=M]", "capture[site=b]") | _SEX | {"site_share": _SEX["sex_share"]},
        ),
        ("site_share[a]", "site_share_given[sex=M,a]", "N[site=a]"),
    ),
    "closed: Huggins": Case(
        replace(_voles.model, capture="~ mass", conditional=True, priors=_CAPTURE | _normal("capture[mass]")),
        (),
        extra=_MASS,
    ),
    "CJS: sex and changing covariate": Case(
        cr.CormackJollySeber(
            survival="~ x", capture="~ sex", priors=_OPEN | _changing("x") | _normal("capture[sex=M]", "x_slope[sex=M]")
        ),
        (),
        extra=_SEX,
    ),
    "open: the default arrival formula": _default,
    "open: the same on 20 uneven days, with swaps": replace(_default, occasions={"time": np.arange(20) * 4 // 3}),
    "open: random arrivals and spline": Case(
        cr.JollySeber(
            capture="~ s(time, k=3)",
            priors=_OPEN
            | _ARRIVAL
            | _normal("capture[time]", sd=0.08)
            | {"arrival_sd[1|occasion]": dist.HalfNormal(0.6), "capture_sd[s(time)]": dist.HalfNormal(1.5)},
        ),
        ("present[4]", "arrivals[2]"),
    ),
    "open: changing covariate": _stopover,
    "open: from arrival, shifted by sex": _refuelling,
    "open: age classes": Case(
        cr.JollySeber(
            arrival="~ first",
            survival="~ stage",
            covariates={"stage": cr.AgeClass(["J", "A"], every=2)},
            priors=_OPEN | _ARRIVAL | _normal("survival[stage=A]", mean=0.5) | {"stage_share": _SEX["sex_share"]},
        ),
        ("stage_share[J]",),
    ),
    "open: age, resightings and counts": Case(
        cr.JollySeber(
            arrival="~ wind",
            survival="~ age",
            priors=_OPEN | _normal("arrival[wind]", "resight[Intercept]") | _normal("survival[age]", sd=0.15),
        ),
        (),
        {"time": range(6), "kind": ["capture", "resight"] * 3, "unmarked": [None, 1] * 3},
    ),
    "open: flocks and groups by jumps": Case(
        cr.JollySeber(
            arrival=cr.NormalMixture(),
            survival="~ mixture()",
            priors=_CAPTURE
            | {"survival[group]": dist.Normal(0.8, 1.0), "arrival_group_sd": dist.Uniform(0.5, 2.0)}
            | dict.fromkeys(("arrival_groups", "survival_groups"), dist.Categorical(torch.tensor([0, 1, 1, 1.0]))),
        ),
        ("arrival_groups", "survival_groups", "arrival_share[3]"),
        _eight,
        draws=80,
    ),
    "open: gamma process": Case(
        cr.JollySeber(
            arrival=cr.GammaProcess(kappa=0.5, rate=4.0, atoms=20),
            priors=_OPEN | _positive("arrival_concentration", 2.0),
        ),
        ("N_available", "arrival_outside[before]"),
        _eight,
        draws=80,
    ),
    "multistate CJS: three places, one move ruled out": Case(
        cr.CormackJollySeber(
            survival="~ place",
            capture="~ place",
            covariates={"place": cr.MarkovChain()},
            fixed={"place_transition[a,c]": 0},
            priors=_OPEN
            | _normal(*(f"{role}[place={place}]" for role in ("survival", "capture") for place in "bc"))
            | _moves("ab", "ba", "bc", "ca", "cb"),
        ),
        (),
        {"time": list(range(6))},
    ),
    "multistate open: uneven days, rates by wind": Case(
        cr.JollySeber(
            arrival="~ first",
            survival="~ site",
            capture="~ site",
            covariates={"site": cr.MarkovChain("~ wind")},
            priors=_OPEN
            | _ARRIVAL
            | _normal("survival[site=b]", "capture[site=b]")
            | _moves("ab", "ba")
            | _moves("ab", "ba", term=":wind", mean=0.0)
            | dict.fromkeys(("site_share", "site_arrival_share"), _SEX["sex_share"]),
        ),
        ("site_share[a]", "site_arrival_share[a]", "present[4,site=b]", "present[0,site=a]"),
    ),
    "multistate closed: an unobservable state": Case(
        cr.Closed(
            covariates={"site": cr.MarkovChain(unobservable=["x"])},
            priors=_CAPTURE
            | _moves("ab", "ba", "ax", "bx", "xa", "xb")
            | {"site_share": dist.Dirichlet(torch.tensor([6.0, 6.0, 6.0]))},
        ),
        ("site_share[x]", "present[3,site=x]"),
        {"time": list(range(6))},
    ),
    "augmented, closed": replace(_voles, method="augmented", draws=80),
    "augmented, mass, wing and sex together": replace(_joint, method="augmented", draws=80),
    "augmented, two changing covariates": Case(
        cr.JollySeber(arrival="~ first", survival="~ x + y", priors=_stopover.model.priors | _changing("y")),
        (),
        method="augmented",
        draws=80,
    ),
    "SMC, closed": replace(_voles, method="smc"),
    "SMC, open": replace(_plain, method="smc"),
}
PLANTED = _plain
