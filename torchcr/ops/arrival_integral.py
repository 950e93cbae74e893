"""Animals that arrive at normal times and leave at a constant hazard h. All arguments broadcast."""

import math

import torch
from torch import Tensor

from torchcr.ops.gaussian import LOG_ROOT_TWO_PI

_ROOT_HALF = math.sqrt(0.5)


def log_still_there(opens: Tensor, closes: Tensor, mean: Tensor, sd: Tensor, hazard: Tensor) -> Tensor:
    """log ∫ Normal(ζ | μ, σ) exp(−h (b − ζ)) dζ over (a, b): an animal arrives then, and has not left by b.

    That is −h (b − μ) + h²σ²/2 + log[Φ((b − μ)/σ − hσ) − Φ((a − μ)/σ − hσ)].
    """
    lower, upper, exponent = _tilted(opens, closes, mean, sd, hazard)
    return exponent + _log_normal_mass(lower, upper)


def roughly_still_there(opens: Tensor, closes: Tensor, mean: Tensor, sd: Tensor, hazard: Tensor) -> Tensor:
    """The same chance without logarithms, several times faster. It is lost beyond eight standard deviations."""
    lower, upper, exponent = _tilted(opens, closes, mean, sd * math.sqrt(2), hazard / 2)
    mass = upper.neg_().clamp_(-6, 25).erfc_().sub_(lower.neg_().clamp_(-6, 25).erfc_())
    return mass.mul_(exponent.mul_(2).clamp_(-300, 300).exp_()).mul_(0.5)


def lead_moments(opens: Tensor, closes: Tensor, mean: Tensor, sd: Tensor, hazard: Tensor) -> tuple[Tensor, ...]:
    """`log_still_there`, and for those animals E[r] and E[r²] of the lead r = b − ζ, which is a truncated normal."""
    lower, upper, exponent = _tilted(opens, closes, mean, sd, hazard)
    log_mass = _log_normal_mass(lower, upper)
    at_lower, at_upper = ((-0.5 * z.square() - LOG_ROOT_TWO_PI - log_mass).exp() for z in (lower, upper))
    first = upper + at_upper - at_lower
    second = 1 + upper * first - (upper - lower) * at_lower
    return exponent + log_mass, (sd * first).clamp(min=0), (sd.square() * second).clamp(min=0)


def exponential_moments(hazard: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
    """E[x] and E[x²] of an exponential time x, given that it is below `limit`, which may be infinite."""
    scaled = (hazard * limit).clamp(max=700)
    cut, small = scaled / scaled.expm1(), scaled < 1e-3
    first, second = (1 - cut) / hazard, (2 - (2 + scaled) * cut) / hazard.square()
    return (
        torch.where(small, limit * (1 / 2 - scaled / 12), first),
        torch.where(small, limit.square() * (1 / 3 - scaled / 12), second),
    )


def _tilted(opens: Tensor, closes: Tensor, mean: Tensor, sd: Tensor, hazard: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The interval's ends as standard scores of Normal(μ + hσ², σ), and the log of the factor that the tilt leaves."""
    shift = hazard * sd
    upper = (closes - mean) / sd - shift
    return (opens - mean) / sd - shift, upper, torch.add(upper, shift, alpha=0.5) * -shift


def _log_normal_mass(lower: Tensor, upper: Tensor) -> Tensor:
    """log[Φ(upper) − Φ(lower)], mirrored into the left tail, where Φ keeps its digits."""
    near, far = torch.minimum(upper, -lower), torch.minimum(lower, -upper)
    log_near = torch.special.log_ndtr(near)
    return log_near + (-(torch.special.log_ndtr(far) - log_near).clamp(max=-1e-300).expm1()).log()
