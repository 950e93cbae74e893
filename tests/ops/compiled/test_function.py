import hashlib
import math
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.nn import functional

from torchcr.ops.compiled.function import CompiledFunction
from torchcr.ops.compiled.graph import CannotCompile

NOTHING = np.zeros((1, 0))
WIDE = [-800, -700, -40, -36, -3, -0.4, -1e-9, 0, 1e-300, 1e-9, 0.34, 0.7, 1, 1.42, 11.9, 50, 700, 1e300]
POSITIVE = [x for x in WIDE if x > 0]


def compiled(function, x, with_gradient=True):
    program = CompiledFunction(lambda x, *_: function(x), x, [], [], 10**8)
    return tuple(map(torch.from_numpy, program(x.numpy(), NOTHING, NOTHING, with_gradient)))


def eager(function, x):
    x = x.clone().requires_grad_()
    value = function(x)
    return value.detach(), torch.autograd.grad(value.sum(), x)[0]


def test_results_are_aligned_as_tensors_are():
    results = [compiled(lambda x: x.square().sum(1), torch.ones(3, size).double()) for size in range(1, 12)]
    assert {x.data_ptr() % 64 for pair in results for x in pair} == {0}


@pytest.mark.parametrize(
    ("function", "points"),
    [
        (torch.exp, WIDE[:-1]),
        (torch.expm1, WIDE[:-1]),
        (functional.logsigmoid, WIDE),
        (torch.log, [*POSITIVE, 1.7e308]),
        (torch.log1p, [-0.999, *WIDE[5:]]),
        (torch.sqrt, POSITIVE),
        (torch.lgamma, POSITIVE[1:]),
        (torch.erfc, WIDE[:-1]),
        (torch.special.log_ndtr, WIDE[:-3]),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_elementary_functions_keep_their_digits(function, points):
    x = torch.tensor(points, dtype=torch.float64)[:, None]
    (value, gradient), (exact, exact_gradient) = (route(lambda x: function(x)[:, 0], x) for route in (compiled, eager))
    torch.testing.assert_close(value, exact, rtol=1e-13, atol=1e-300)
    torch.testing.assert_close(gradient, exact_gradient, rtol=1e-9, atol=1e-15)


@pytest.mark.parametrize(
    "function",
    [torch.exp, torch.expm1, torch.log, torch.log1p, functional.logsigmoid, torch.erfc, torch.special.log_ndtr],
)
def test_infinities_and_nan_come_out_as_in_torch(function):
    x = torch.tensor([-math.inf, -2, -1, 0, 720, math.inf, math.nan], dtype=torch.float64)[:, None]
    torch.testing.assert_close(compiled(function, x, False)[0], function(x), equal_nan=True)


@pytest.mark.parametrize("function", [torch.erfc, torch.special.log_ndtr, functional.logsigmoid])
def test_series_hold_between_their_nodes(function):
    x = torch.linspace(-20, 20, 4001, dtype=torch.float64)[:, None]
    torch.testing.assert_close(compiled(function, x, False)[0], function(x), rtol=2e-13, atol=0)


def test_a_long_chain_of_operations_reuses_its_slots():
    def function(x, *_):
        for step in range(200):
            x = x.roll(1, 1) + (x - step)
        return x.sum(1)

    x = torch.randn(5, 50, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    assert CompiledFunction(function, x, [], [], 10**8).program.slots < 1000
    torch.testing.assert_close(compiled(function, x), eager(function, x))


def test_other_shapes_than_those_traced_are_refused():
    program = CompiledFunction(lambda x, *_: x.exp(), torch.ones(1, 3, dtype=torch.float64), [], [], 10**8)
    with pytest.raises(ValueError, match="other shapes"):
        program(np.ones((2, 4)), NOTHING, NOTHING, False)
    with pytest.raises(ValueError, match="one result"):
        program(np.ones((2, 3)), NOTHING, NOTHING, True)


def written_in_place(x):
    table = x.new_zeros(len(x), 4, 6)
    table[:, 1] = x[:, :6]
    table[:, :, 2].add_(x[:, 6:10].exp())
    return table.flip(1).cumsum(1)


MATRIX = torch.arange(120, dtype=torch.float64).view(24, 5).cos()
INDEX = torch.tensor([3, 0, 3, 1])
OPERATIONS = {
    "products": lambda x: x.view(-1, 4, 6) @ x.view(-1, 6, 4) @ x[:, :20].view(-1, 4, 5),
    "products of a few rows": lambda x: x[:, :6].view(-1, 2, 3) @ x[:, 3:].view(-1, 3, 7) @ x[:, 3:].view(-1, 7, 3),
    "thin products": lambda x: x.view(-1, 4, 6) @ x[:, :6, None] @ x[:, None, :2],
    "constant matrices": lambda x: x @ MATRIX + x @ (MATRIX * (MATRIX > 0.6)) + (MATRIX.T.to_sparse() @ x.T).T,
    "softmax": lambda x: (40 * x).view(-1, 4, 6).softmax(1) + x.view(-1, 4, 6).log_softmax(2),
    "logsumexp": lambda x: functional.pad(x.view(-1, 4, 6), (1, 0), value=-math.inf).logsumexp(2),
    "choices": lambda x: x.where((x > 0) & ~(x >= 1), x.abs()).clamp(0.1, 1.5).maximum(x.flip(1)),
    "indexing": lambda x: x[:, :5].index_add(1, INDEX, x[:, 5:9]).index_copy(1, INDEX[:2], x[:, INDEX[2:]]),
    "a table": lambda x: MATRIX[:, 0][(x[:, :9] > 0).sum(1)] * x[:, 0],
    "detached": lambda x: x * x.detach().exp() + x.floor(),
    "composites": lambda x: x.hypot(x.asinh()).lerp(x.tanh(), 0.3) * x.sigmoid().cumprod(1) ** 1.5,
    "in place": written_in_place,
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_operations_and_their_gradients_equal_torchs(name):
    def function(x):
        result = OPERATIONS[name](x).reshape(len(x), -1)
        return result @ torch.linspace(1, 2, result.shape[1], dtype=torch.float64)

    x = torch.randn(6, 24, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    torch.testing.assert_close(compiled(function, x), eager(function, x), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("function", [lambda x: x * float(x.sum()), lambda x: x.sort().values, lambda x: x[x > 0]])
def test_what_depends_on_the_numbers_is_refused(function):
    with pytest.raises(CannotCompile):
        compiled(function, torch.ones(1, 3, dtype=torch.float64))


def test_with_no_folder_for_its_cache_the_kernel_compiles_and_says_so():
    script = """
from numba.core import caching
caching.CacheImpl._locator_classes = []
from torchcr.ops.compiled import kernel
for _ in range(2):
    kernel.prepare(lambda: print("compiling"))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["compiling"]


def print_every_result():
    """The exact bits of each kind of instruction's values and gradients."""
    x = torch.randn(200, 24, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    unary = [torch.exp, torch.expm1, torch.log, torch.log1p, torch.sqrt, torch.lgamma, torch.erfc]
    unary += [torch.special.log_ndtr, functional.logsigmoid, lambda x: x / x.flip(1), lambda x: x - x.flip(1)]
    for operation in [*unary, *OPERATIONS.values()]:

        def function(x, operation=operation):
            """x is used again, so that the operation's gradient is added to another."""
            return (operation(x).reshape(len(x), -1).square().mean(1, keepdim=True) * x).sum(1)

        results = compiled(function, x.abs() if operation in unary else x)
        print(*(hashlib.sha256(result.numpy().tobytes()).hexdigest() for result in results))


def test_a_first_run_rounds_as_those_that_load_the_kernel_from_its_cache(tmp_path):
    script = f"""
import runpy
from torchcr.ops.compiled import kernel
kernel.prepare(lambda: print("compiling"))
runpy.run_path({__file__!r})["print_every_result"]()
"""
    command, environment = [sys.executable, "-c", script], os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (subprocess.check_output(command, env=environment, text=True).splitlines() for _ in range(2))
    assert len(second) > len(OPERATIONS)
    assert first == ["compiling", *second]
