import pytest
import torch

from torchcr.inference.target import Target
from torchcr.ops.scan import scan


@pytest.mark.parametrize("may_compile", [False, True], ids=["by doubling", "compiled"])
@pytest.mark.parametrize("steps", [2, 7, 64, 171])
def test_the_scan_and_its_gradient_equal_the_plain_loop(steps, may_compile):
    x = torch.rand(3, 2 * steps, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    x[:, steps + steps // 2] = 0
    weights = torch.linspace(1, 2, steps, dtype=torch.float64)

    def scanned(x):
        source, decay = x.T[:, None, :, None].chunk(2)
        return weights @ scan(source, decay, None)[:, 0, :, 0]

    def looped(x):
        states = [0 * x[:, 0]]
        for t in range(steps - 1):
            states.append(x[:, t] + x[:, steps + t] * states[-1])
        return weights @ torch.stack(states)

    expected = Target.of(looped).value_and_grad(x)
    torch.testing.assert_close(Target(scanned, may_compile=may_compile).value_and_grad(x), expected)
