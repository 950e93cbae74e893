"""The model and priors of Wu, Holan, Avril and Waldenström, sections 5 and 6."""

import pandas as pd
import pyro.distributions as dist

import torchcr as cr


def wu_model(covariate: str, sample_mean: float, capture: list[str], arrival: list[str], rows: int) -> cr.JollySeber:
    """The paper models departure, so its θ is minus the `survival` coefficients. `rows` is its M."""
    vague, variance = dist.Normal(0.0, 10.0), dist.InverseGamma(2.1, 1.1)
    slopes = [*(f"capture[{name}]" for name in capture), *(f"arrival[{name}]" for name in arrival)]
    return cr.JollySeber(
        arrival="~ " + " + ".join(arrival),
        survival=f"~ {covariate}",
        capture="~ 0 + " + " + ".join(capture) + " + s(time, linear=False)",
        covariates={covariate: cr.OrnsteinUhlenbeck()},
        max_N=rows,
        priors={
            **dict.fromkeys([*slopes, "survival[Intercept]", f"survival[{covariate}]"], vague),
            "capture_sd[s(time)]": dist.TransformedDistribution(variance, [dist.transforms.PowerTransform(0.5)]),
            f"{covariate}[initial_mean]": dist.Normal(sample_mean, 10.0),
            f"{covariate}[initial_variance]": variance,
            f"{covariate}[mean]": dist.Normal(5.0, 10.0),
            f"{covariate}[rate]": dist.Uniform(0.01, 5.0),
            f"{covariate}[variance]": variance,
        },
    )


def against_last(columns: pd.DataFrame) -> pd.DataFrame:
    """The paper's equation (8) fixes the last occasion's arrival predictor at zero."""
    return columns.mul([1.0] * (len(columns) - 1) + [0.0], axis=0)
