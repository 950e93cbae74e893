"""A function's CUDA kernels recorded as a graph, so that the host launches them all at once."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from weakref import WeakSet

import torch
from torch import Generator, Tensor

from torchcr.ops.trees import map_tensors, tensors_in

COMPILE_VARIABLE = "TORCHCR_COMPILE"
_PLAIN_CALLS, _CHECKED_CALLS = 2, 2  # the second check has arguments that the capture never saw
_MOST_SHAPES = 4  # each graph holds its own working memory
_TOLERANCE = 1e-5  # atomic sums in single precision differ by less

_is_nested = ContextVar("is_nested", default=False)
_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)
_every: "WeakSet[Replayed]" = WeakSet()


class Replayed:
    """function(*arguments, *fixed[, generator]) of nested tensors, which must not wait for the device or upload.

    On a CPU it is simply called. On CUDA, arguments whose shapes recur get a graph, which is trusted once its replays
    have agreed with the function. Otherwise the function goes on as it was, and a note names it as `what`.
    """

    def __init__(self, function: Callable[..., Any], what: str) -> None:
        self._function, self._what, self._has_failed = function, what, False
        self._known: dict[str, tuple[int, _Graph | None]] = {}
        _every.add(self)

    def __call__(self, *arguments: Any, fixed: tuple[Any, ...] = (), generator: Generator | None = None) -> Any:
        """A tensor among the `fixed` is copied to the graph only when it is another than the last time."""
        given, changing = (*arguments, *fixed), tensors_in(arguments)
        if self._has_failed or not _may_capture(changing):
            return _called(self._function, given, generator)
        key = repr(map_tensors(lambda x: (x.shape, x.dtype), given))
        calls, graph = self._known.pop(key, (0, None))
        if len(self._known) == _MOST_SHAPES:
            del self._known[next(iter(self._known))]
        self._known[key] = calls + 1, graph
        if graph and calls >= _PLAIN_CALLS + _CHECKED_CALLS:
            return graph(given, len(changing), generator)
        copy = generator and torch.Generator(generator.device).set_state(generator.get_state())
        with _nested():
            expected = _called(self._function, given, generator)
            if calls >= _PLAIN_CALLS:
                self._known[key] = calls + 1, self._checked(graph, given, len(changing), copy, expected)
        return expected

    def _checked(
        self, graph: "_Graph | None", given: Any, changing: int, generator: Generator | None, expected: Any
    ) -> "_Graph | None":
        try:
            graph = graph or _Graph(self._function, given, generator)
            if all(map(_agree, tensors_in(graph(given, changing, generator)), tensors_in(expected))):
                return graph
            cause = "its replay gave other numbers"
        except Exception as error:  # the function has just run, so whatever this is, it comes of the capture
            cause = f"it could not be captured ({str(error).strip().partition(chr(10))[0][:100]})"
        self._has_failed = True
        self._known.clear()
        note(f"{self._what} ran without a CUDA graph, and so more slowly, because {cause}.")
        return None


class _Graph:
    """It draws from a generator of its own, since a capture that fails can leave one unusable."""

    def __init__(self, function: Callable[..., Any], given: Any, generator: Generator | None) -> None:
        inputs = map_tensors(torch.clone, given)
        self._inputs, self._sources = tensors_in(inputs), tensors_in(given)
        device = self._inputs[0].device
        self._generator = generator and torch.Generator(device)
        with torch.cuda.device(device):
            stream, self._graph = torch.cuda.Stream(device), torch.cuda.CUDAGraph()
            stream.wait_stream(torch.cuda.current_stream(device))
            try:  # libraries set up their workspaces for the stream, and a wait shows before it can spoil a capture
                with torch.cuda.stream(stream), _waits_refused():
                    _called(function, inputs, self._generator)
            finally:
                torch.cuda.current_stream(device).wait_stream(stream)
            if self._generator:
                self._graph.register_generator_state(self._generator)
            with torch.cuda.graph(self._graph, stream=stream, capture_error_mode="thread_local"):
                self._result = _called(function, inputs, self._generator)

    def __call__(self, given: Any, changing: int, generator: Generator | None) -> Any:
        sources = tensors_in(given)
        for place, (own, source) in enumerate(zip(self._inputs, sources, strict=True)):
            if place < changing or source is not self._sources[place]:
                own.copy_(source)
        self._sources = sources
        if generator and self._generator:
            self._generator.set_state(generator.get_state())
        self._graph.replay()
        if generator and self._generator:
            generator.set_state(self._generator.get_state())
        return map_tensors(torch.clone, self._result)


def release_graphs() -> None:
    """Free their memory. They are captured again as they are needed."""
    for replayed in _every:
        replayed._known.clear()


def note(text: str) -> None:
    """Say how the device was used, to the logger and to whoever is collecting."""
    logging.getLogger("torchcr").info(text)
    if (notes := _notes.get()) is not None and text not in notes:
        notes.append(text)


@contextmanager
def collected_notes() -> Iterator[list[str]]:
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def _may_capture(changing: list[Tensor]) -> bool:
    if not changing[0].is_cuda or _is_nested.get() or os.environ.get(COMPILE_VARIABLE) == "0":
        return False
    return not any(x.requires_grad for x in changing)


def _called(function: Callable[..., Any], given: Any, generator: Generator | None) -> Any:
    return function(*given) if generator is None else function(*given, generator)


def _agree(replayed: Tensor, expected: Tensor) -> bool:
    replayed, expected = replayed.double(), expected.double()
    margin = _TOLERANCE * (1 + float(expected.nan_to_num(0.0, 0.0, 0.0).abs().max())) if expected.numel() else 0.0
    return bool(torch.isclose(replayed, expected, rtol=0, atol=margin, equal_nan=True).all())


@contextmanager
def _nested() -> Iterator[None]:
    """A replayed function within another is part of that one's graph."""
    token = _is_nested.set(True)
    try:
        yield
    finally:
        _is_nested.reset(token)


@contextmanager
def _waits_refused() -> Iterator[None]:
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Synchronization debug mode is a prototype")
        torch.cuda.set_sync_debug_mode("error")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode(before)
