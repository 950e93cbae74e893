"""A stand-in for a CUDA device, which computes on the CPU, keeps CUDA's rules and counts what a GPU would cost.

    with stand_in() as gpu:
        cr.fit(model, data, device="cuda")
    print(gpu.launches, gpu.waits)

A tensor is "on the GPU" if its storage is flagged so. A function mode answers for the Python side (`.device`, `.to`,
`device=`, generators), and a dispatch mode sees each operation, those of a backward pass too. A graph is a tape of
operations that are run again on the same memory, so a value read on the host stays as captured, as it would on CUDA.
It has none of CUDA's kernels, and so says nothing of their rounding, random numbers or speed.
Pretending takes PyTorch's private names, which is why it is not part of the package.
"""

import re
import sys
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode
from torch.utils import _device as default_device
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from torchcr.inference.memory import measure_again
from torchcr.ops.trees import map_tensors, tensors_in

GPU, CPU = torch.device("cuda:0"), torch.device("cpu")
HostGenerator = torch.Generator

READS = {"_local_scalar_dense", "_linalg_check_errors"}
# Their result's size or a status has to reach the host.
WAITING = READS | {"nonzero", "masked_select", "equal", "allclose", "is_nonzero", "bincount", "_coalesce"}
WAITING |= {"_unique2", "unique_dim", "unique_consecutive", "_linalg_eigh", "_linalg_svd"}
ALLOCATING = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "resize_", "_unsafe_view"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm"}


class DeviceError(RuntimeError):
    """CUDA would have raised an error here."""


class Device:
    """What has happened so far. A replay is one of the host's `launches`, and many of the device's `kernels`."""

    def __init__(self, largest: float) -> None:
        self.largest, self.tape, self.refuses_waits, self.in_gpu_call = largest, None, False, False
        self.errors: list[str] = []
        self.reset()

    def reset(self) -> None:
        self.launches = self.kernels = self.replays = 0
        self.waits, self.uploads = Counter(), Counter()  # by line

    def fail(self, why: str) -> None:
        self.errors.append(f"{why}, at {_line()}")
        raise DeviceError(self.errors[-1])

    def block(self, counter: Counter, what: str) -> None:
        if self.tape is not None or self.refuses_waits:
            raise RuntimeError(f"{what} at {_line()} makes the host wait")
        counter[f"{what} at {_line()}"] += 1


@contextmanager
def stand_in(free: int = 8 * 2**30, largest: float = float("inf")):
    """It reports so many bytes `free`, and its memory runs out for a tensor of more than `largest` numbers."""
    device = Device(largest)
    python_side, run_backward = PythonSide(device), BackwardCFunction.apply

    def backward_in_sight(*arguments):  # it runs within a call that the function mode is already handling
        with torch._C._EnableTorchFunction(), python_side:
            return run_backward(*arguments)

    @contextmanager
    def capture(graph, **_):
        device.tape = graph
        try:
            yield
        finally:
            device.tape = None

    stream = SimpleNamespace(wait_stream=lambda _: None)
    answers = {"is_available": True, "device_count": 1, "current_device": 0, "synchronize": None}
    answers |= {"mem_get_info": (free, 3 * free), "memory_reserved": 0, "memory_allocated": 0}
    answers |= {"get_device_name": "a stand-in", "Stream": stream, "current_stream": stream}
    answers |= {"device": nullcontext(), "stream": nullcontext(), "get_sync_debug_mode": 0}
    cuda = {name: lambda *_, answer=answer: answer for name, answer in answers.items()} | {
        "set_sync_debug_mode": lambda mode: setattr(device, "refuses_waits", mode == "error"),
        "CUDAGraph": lambda: Tape(device),
        "graph": capture,
        "default_generators": (torch.default_generator,),
        "get_rng_state": lambda _: torch.get_rng_state(),
        "set_rng_state": lambda state, _: torch.set_rng_state(state),
    }
    with ExitStack() as stack:
        stack.callback(measure_again)
        for context in (
            mock.patch.multiple(torch.cuda, **cuda),
            mock.patch.object(torch, "Generator", EitherGenerator),
            mock.patch.object(BackwardCFunction, "apply", backward_in_sight),
            Operations(device),
            python_side,
        ):
            stack.enter_context(context)
        yield device


class GpuGenerator(HostGenerator):
    """Its state has another length than the CPU's, as a real one has."""

    device = GPU

    def get_state(self):
        return torch.nn.functional.pad(super().get_state(), (0, 1))

    def set_state(self, state):
        if is_on_gpu(state) or state.shape != self.get_state().shape:
            raise DeviceError("this is not the state of a CUDA generator")
        return super().set_state(state[:-1].clone())


class EitherGenerator(HostGenerator):
    def __new__(cls, device="cpu"):
        return GpuGenerator() if _means_gpu(device) else HostGenerator()


class Tape:
    def __init__(self, device: Device) -> None:
        self.device, self.steps, self.generators = device, [], []

    def register_generator_state(self, generator) -> None:
        self.generators.append(generator)

    def replay(self) -> None:
        self.device.launches += 1
        self.device.replays += 1
        self.device.kernels += len(self.steps)
        with torch._C.DisableTorchFunction(), _disable_current_modes(), torch.no_grad():
            for operation, arguments, keywords, memory in self.steps:
                result = operation(*arguments, **keywords)
                for place, value in zip(memory, (result,) if isinstance(result, Tensor) else result, strict=False):
                    if place is not None:
                        place.copy_(value)


class PythonSide(TorchFunctionMode):
    def __init__(self, device: Device) -> None:
        super().__init__()
        self.device = device

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        with torch._C.DisableTorchFunction():
            name, keywords = getattr(function, "__name__", ""), dict(keywords or {})
            is_method = bool(arguments) and isinstance(arguments[0], Tensor)
            if name == "__get__" or function is torch.device:
                asked = getattr(getattr(function, "__self__", None), "__name__", None)
                if asked in ("device", "is_cuda", "is_cpu") and is_on_gpu(arguments[0]):
                    return GPU if asked == "device" else asked == "is_cuda"
                return function(*arguments, **keywords)
            if is_method and name in ("to", "cpu", "cuda", "as_tensor"):
                return self.moved(name, *arguments, **keywords)
            if is_method and name in ("numpy", "__array__", "tolist") and is_on_gpu(arguments[0]):
                if name != "tolist" and not keywords.get("force"):
                    self.device.fail("a CUDA tensor cannot be an array")
                self.device.block(self.device.waits, name)
            return self.placed(function, name, arguments, keywords)

    def moved(self, name, tensor, *targets, device=None, dtype=None, copy=False):
        for target in targets:
            if isinstance(target, Tensor):
                device, dtype = GPU if is_on_gpu(target) else CPU, target.dtype
            else:
                device, dtype = (device, target) if isinstance(target, torch.dtype) else (target, dtype)
        device = name if name in ("cpu", "cuda") else device
        tensor = tensor.to(dtype or tensor.dtype, copy=copy)
        if device is None or _means_gpu(device) == is_on_gpu(tensor):
            return tensor
        self.device.block(self.device.uploads if _means_gpu(device) else self.device.waits, name)
        with _disable_current_modes():
            return _flagged(tensor.clone(), _means_gpu(device))

    def placed(self, function, name, arguments, keywords):
        """Whatever C++ makes during this call lies where the call's result does."""
        device, asked, given = self.device, keywords.get("device"), _tensors(arguments, keywords)
        if asked is None and function in default_device._device_constructors():
            asked = default_device.CURRENT_DEVICE
        on_gpu = any(map(is_on_gpu, given)) if asked is None else _means_gpu(asked)
        if asked is not None:
            keywords["device"] = CPU
        for each in (*arguments, *keywords.values()):
            if isinstance(each, HostGenerator):
                if isinstance(each, GpuGenerator) != on_gpu:
                    device.fail(f"{name} has a generator of another device")
                if on_gpu and device.tape is not None and each not in device.tape.generators:
                    raise RuntimeError("the graph was not told of this generator")
        if on_gpu and name in ("tensor", "as_tensor", "new_tensor"):
            device.block(device.uploads, name)
            with _disable_current_modes():
                return _flagged(function(*arguments, **keywords).clone(), True)
        outer, device.in_gpu_call = device.in_gpu_call, on_gpu
        try:
            result = function(*arguments, **keywords)
        finally:
            device.in_gpu_call = outer
        return _flagged(result, on_gpu) if asked is not None and isinstance(result, Tensor) else result


class Operations(TorchDispatchMode):
    def __init__(self, device: Device) -> None:
        super().__init__()
        self.device = device

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        with torch._C.DisableTorchFunction():
            device, keywords = self.device, keywords or {}
            name, is_view, writes = _about(operation)
            given = _tensors(arguments, keywords)
            on_host = [x for x in given if not is_on_gpu(x)]
            if len(on_host) == len(given) and (given or not device.in_gpu_call):
                return operation(*arguments, **keywords)
            if not is_view:
                self.check(operation, name, arguments, keywords, on_host)
            result = operation(*arguments, **keywords)
            for made in () if writes else _tensors((result,), {}):
                if not is_view and made.numel() > device.largest:
                    raise torch.OutOfMemoryError("CUDA out of memory")
                _flagged(made, True)
            if is_view or name in ALLOCATING or name in READS:
                return result
            if device.tape is None:
                device.launches += 1
                device.kernels += 1
            else:
                memory = () if writes else (result,) if isinstance(result, Tensor) else result
                device.tape.steps.append((operation, *map_tensors(_as_it_is_now, (arguments, keywords, memory))))
            return result

    def check(self, operation, name, arguments, keywords, on_host):
        device = self.device
        if name in INDEXING:
            indices = [index for index in arguments[1] if index is not None]
            if not is_on_gpu(arguments[0]) or (name != "index" and arguments[2].ndim and not is_on_gpu(arguments[2])):
                device.fail(f"{name} has tensors on two devices")
            if not all(map(is_on_gpu, indices)):
                device.block(device.uploads, "an index")
            if any(index.dtype == torch.bool for index in indices) and (name == "index" or arguments[2].numel() > 1):
                device.block(device.waits, "a mask")
        elif name == "copy_" and on_host:
            if not is_on_gpu(arguments[0]) or arguments[1].ndim:
                device.block(device.uploads if is_on_gpu(arguments[0]) else device.waits, name)
        elif on_host:
            # Some operations take one number from the host as an argument of their kernel.
            takes = "fill" in name or (torch.Tag.pointwise in operation.tags and not name.startswith(("clamp", "addc")))
            target = keywords.get("out", arguments[0] if name.endswith("_") else None)
            if not takes or any(x.ndim or x is target for x in on_host):
                device.fail(f"{name} has tensors on two devices")
        if name in PRODUCTS and not arguments[0].is_floating_point():
            device.fail(f"CUDA has no {name} of whole numbers")
        if name in WAITING or (name == "repeat_interleave" and "output_size" not in keywords):
            device.block(device.waits, name)


def is_on_gpu(tensor: Tensor) -> bool:
    return "on_gpu" in vars(_memory(tensor))


def _flagged(tensor: Tensor, on_gpu: bool) -> Tensor:
    flags = vars(_memory(tensor))
    flags.update(on_gpu=True) if on_gpu else flags.pop("on_gpu", None)
    return tensor


def _memory(tensor: Tensor) -> object:
    """Views share their storage, and so their device."""
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def _as_it_is_now(tensor: Tensor) -> Tensor:
    """The same memory under its present shape, which may yet be changed in place."""
    return tensor.detach() if tensor.layout == torch.strided else tensor


def _means_gpu(device) -> bool:
    return torch.device(device).type == "cuda"


def _tensors(arguments, keywords) -> list[Tensor]:
    found = []
    for each in (*arguments, *keywords.values()):
        if isinstance(each, Tensor):
            found.append(each)
        elif isinstance(each, list | tuple) and not isinstance(each, torch.Size):
            found += tensors_in(list(each))
    return found


@cache
def _about(operation) -> tuple[str, bool, bool]:
    is_view = operation.is_view or torch.Tag.inplace_view in operation.tags
    return operation.overloadpacket.__name__, is_view, operation._schema.is_mutable


def _line() -> str:
    """The innermost line of the package, but for the one that makes every table."""
    frame = sys._getframe()
    while frame and not re.match(r"torchcr\.(?!design\.calendar)", frame.f_globals.get("__name__", "")):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}:{frame.f_lineno}" if frame else "the caller"
