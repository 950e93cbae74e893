"""Numbers that are made before their device is known."""

from typing import Any

import torch
from torch import Tensor


class Constant:
    """Double-precision values that are copied to each device once, since a gradient may not upload anything."""

    def __init__(self, values: Any) -> None:
        self._on_cpu = torch.tensor(values, dtype=torch.float64, device="cpu")
        self._copies = {self._on_cpu.device: self._on_cpu}

    def beside(self, x: Tensor) -> Tensor:
        """On the device of `x`."""
        if x.device not in self._copies:
            self._copies[x.device] = self._on_cpu.to(x.device)
        return self._copies[x.device]
