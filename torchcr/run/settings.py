"""How a model is to be fitted, and the checks of what a caller asks for."""

import secrets
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

import torch

from torchcr.errors import InputError, whole_number
from torchcr.model.families import Family


@dataclass(frozen=True)
class Settings:
    seed: int
    chains: int
    draws: int | None  # for each chain; None runs until converged
    ess: float | None  # None is the sampler's own target
    collapse: bool
    device: str
    float32: bool = False

    @classmethod
    def checked(
        cls,
        seed: int | None,
        chains: int | None,
        draws: int | None,
        ess: float | None,
        collapse: bool,
        device: object,
        float32: bool = False,
        here: bool = True,
    ) -> "Settings":
        """Unless the fit is to run `here`, this machine need not have the device."""
        if ess is not None and not (isinstance(ess, Real) and 0 < ess < float("inf")):
            raise InputError(f"ess must be a positive number, not {ess!r}.")
        place = usable_device(device, here)
        # A GPU takes many chains for the price of a few.
        chains = whole_number("chains", chains, 1) if chains is not None else 8 if place.type == "cpu" else 32
        draws = None if draws is None else whole_number("draws", draws, 4)
        return cls(usable_seed(seed), chains, draws, ess and float(ess), bool(collapse), str(place), bool(float32))


def require_family(model: object) -> None:
    if not isinstance(model, Family):
        raise InputError(
            f"The model must be a JollySeber, Closed, CormackJollySeber or RobustDesign, not {type(model).__name__}."
        )


def usable_seed(seed: int | None) -> int:
    return secrets.randbelow(2**31) if seed is None else whole_number("seed", seed, 0)


def is_here(device: torch.device) -> bool:
    return device.type == "cpu" or (device.index or 0) < torch.cuda.device_count()


def require_device_of_run(device: str, folder: Path) -> None:
    if not is_here(torch.device(device)):
        raise InputError(
            f"The run in {folder} was on {device}, which this machine lacks. Resume it with another device "
            "(--device cpu, device='cpu'), which moves it there."
        )


def usable_device(device: object, here: bool = True) -> torch.device:
    try:
        place = torch.device(str(device))
    except RuntimeError:
        place = None
    if place is None or place.type not in ("cpu", "cuda"):
        raise InputError(f"'{device}' is not a device that torchcr runs on. Choose cpu, cuda, or cuda:0, cuda:1, ...")
    if here and not is_here(place):
        found = torch.cuda.device_count()
        raise InputError(
            f"The device '{device}' was asked for, but PyTorch finds {found or 'no'} CUDA GPU here. "
            "Use the device cpu, or install a CUDA build of PyTorch on a machine with a GPU."
        )
    return place
