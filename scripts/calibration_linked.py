"""The robust designs that are calibrated. Their seasons are linked, so each replicate is a fit of its own."""

import pandas as pd
import pyro.distributions as dist
import torch
from calibration_cases import Case

import torchcr as cr

SEASONS = 5


def design(case: Case) -> pd.DataFrame:
    one = pd.DataFrame(case.occasions)
    return pd.concat([one.assign(replicate=2001 + season) for season in range(SEASONS)])


def _normal(**means: float) -> dict:
    """`role__term` stands for role[term]."""
    return {f"{name.replace('__', '[')}]": dist.Normal(mean, 0.4) for name, mean in means.items()}


_SHARES = dist.Dirichlet(torch.tensor([6.0, 6.0]))
_LINKED = _normal(between_survival__Intercept=0.8, recruitment__first=0.7, capture__Intercept=-0.3)
_ABSENT = _normal(emigration__Intercept=-1.2)
_NUMBERS, _THREE = ("N[2002]", "recruits[2003]", "alive[2004]"), {"time": [0, 1, 2]}

CASES = {
    "robust design: closed seasons, Markovian emigration and sex": Case(
        cr.RobustDesign(
            cr.Closed(capture="~ caught_before"),
            between_survival="~ sex",
            emigration="~ 1",
            stay_absent="~ 1",
            recruitment="~ first",
            priors=_LINKED
            | _ABSENT
            | _normal(stay_absent__Intercept=0, capture__caught_before=0)
            | {"between_survival[sex=M]": dist.Normal(0.0, 0.4), "sex_share": _SHARES},
        ),
        (*_NUMBERS, "N[2005,sex=M]"),
        _THREE,
    ),
    "robust design: stopover seasons and random emigration": Case(
        cr.RobustDesign(
            cr.JollySeber(arrival="~ first"),
            emigration="~ 1",
            recruitment="~ first",
            priors=_LINKED | _ABSENT | _normal(arrival__first=0.5, survival__Intercept=1),
        ),
        (*_NUMBERS, "stay[2003,all]"),
        {"time": [0, 1, 2, 4, 5]},
    ),
    "robust design: a site that changes between seasons": Case(
        cr.RobustDesign(
            cr.Closed(capture="~ site", covariates={"site": cr.MarkovChain()}),
            between_survival="~ site",
            recruitment="~ first",
            priors=_LINKED
            | dict.fromkeys(("between_survival[site=b]", "capture[site=b]"), dist.Normal(0.0, 0.4))
            | dict.fromkeys(("transition[from=a:to=b]", "transition[from=b:to=a]"), dist.Normal(-1.0, 0.4))
            | dict.fromkeys(("site_share", "site_arrival_share"), _SHARES),
        ),
        (*_NUMBERS, "N[2005,site=b]", "site_share[a]", "site_arrival_share[a]"),
        _THREE,
    ),
}
PLANTED = Case(cr.RobustDesign(cr.Closed(), recruitment="~ first", priors=_LINKED), _NUMBERS, _THREE)
