"""Comparisons of posteriors, with tolerances from their Monte Carlo error."""

import numpy as np


def assert_same_posterior(one, other, rows, z=4.0):
    """Two summaries agree in mean, within z standard errors, and in sd, allowing for a kurtosis of up to 9."""
    one, other = one.loc[list(rows)], other.loc[list(rows)]
    error = np.sqrt(one["sd"] ** 2 / one["ess_bulk"] + other["sd"] ** 2 / other["ess_bulk"])
    apart = (one["mean"] - other["mean"]).abs() / error
    assert (apart < z).all(), f"means differ by so many standard errors:\n{apart}"
    sd_error = np.sqrt(2 / one["ess_tail"] + 2 / other["ess_tail"])
    apart = np.log(one["sd"] / other["sd"]).abs() / sd_error
    assert (apart < z).all(), f"sds differ by so many standard errors:\n{apart}"


def assert_matches(summary, reference, mean_within, sd_within=0.15):
    """`reference` gives (mean, sd) by row. Means may differ by `mean_within` reference sds."""
    for row, (mean, sd) in reference.items():
        found = summary.loc[row]
        assert abs(found["mean"] - mean) < mean_within * sd, f"{row}: mean {found['mean']:.4g}, not {mean} ({sd})"
        assert abs(found["sd"] / sd - 1) < sd_within, f"{row}: sd {found['sd']:.4g}, not {sd}"
