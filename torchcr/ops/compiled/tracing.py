"""Records a function as a scalar graph, by running it on placeholder tensors and intercepting their operations."""

from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

# PyTorch documents this class in "Extending PyTorch", but exports it under no public name. The public
# TorchFunctionMode would not serve: it sees the whole Python API, where this sees the few operations behind it.
from torch.utils._python_dispatch import TorchDispatchMode

from torchcr.ops.compiled.graph import CannotCompile, Graph
from torchcr.ops.compiled.selection_rules import SelectionRules

# These only move entries about, so they are applied to the nodes. The value is where their data stand as arguments.
_MOVES = dict.fromkeys(
    """alias cat clone diagonal expand flip gather index index_select permute repeat roll select slice split
    split_with_sizes squeeze stack t transpose unbind unfold unsqueeze diag_embed tril triu""".split(),  # noqa: SIM905
    (0,),
) | {"index_copy": (0, 3), "index_put": (0, 2), "scatter": (0, 3)}
_TRUTHS = frozenset({"lt", "gt", "le", "ge", "eq", "ne", "isnan", "logical_and", "logical_or", "logical_not"})
_TRUTHS |= {"bitwise_and", "bitwise_or", "bitwise_not", "all"}
_WHOLE = frozenset({"add", "sub", "rsub", "mul", "neg", "sum", "clamp", "remainder", "where", "maximum", "minimum"})
_FILLS = {"zeros": 0.0, "empty": 0.0, "ones": 1.0}

_is_tracing = ContextVar("is_tracing", default=False)


def is_tracing() -> bool:
    """A trace pays for each number and not for each operation, so a function may choose its algorithm by this."""
    return _is_tracing.get()


class Tracer(TorchDispatchMode):
    """Each placeholder has an integer tensor of nodes, whose views share entries as views of the numbers would.

    Operations on other tensors run as usual, and their results are the graph's constants.
    """

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self._rules = SelectionRules(graph)
        self._placeholders: dict[int, tuple[Tensor, Tensor]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or PyTorch would take seconds to import its own compiler

    def __enter__(self) -> "Tracer":
        self._token = _is_tracing.set(True)
        return super().__enter__()

    def __exit__(self, *exception: Any) -> None:
        _is_tracing.reset(self._token)
        super().__exit__(*exception)

    def placeholder(self, nodes: Tensor | np.ndarray, dtype: torch.dtype) -> Tensor:
        if not isinstance(nodes, Tensor):
            nodes = torch.from_numpy(np.array(nodes, order="C"))
        placeholder = torch.empty_strided(nodes.shape, nodes.stride(), dtype=dtype, device="cpu")
        self._placeholders[id(placeholder)] = placeholder, nodes
        return placeholder

    def nodes(self, tensor: Any) -> Tensor:
        if self._is_traced(tensor):
            return self._placeholders[id(tensor)][1]
        return torch.from_numpy(np.array(self._rules.nodes(tensor)))

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        name, keywords = function.overloadpacket.__name__, dict(keywords or {})
        if torch.Tag.nondeterministic_seeded in function.tags:
            raise CannotCompile("it draws random numbers")
        if not any(map(self._is_traced, _flattened([*arguments, *keywords.values()]))):
            return function(*arguments, **keywords)
        if torch.Tag.inplace_view in function.tags:
            function(self.nodes(arguments[0]), *arguments[1:])
            return function(*arguments)
        target = keywords.pop("out", arguments[0] if name.endswith("_") else None)
        result = self._applied(name.removesuffix("_"), arguments, keywords)
        if target is None:
            return result
        if not self._is_traced(target):
            raise CannotCompile("it writes into a constant tensor")
        self.nodes(target).copy_(self.nodes(result).clone())
        return target

    def _is_traced(self, argument: Any) -> bool:
        return id(argument) in self._placeholders

    def _operand(self, argument: Any) -> Any:
        if isinstance(argument, list):
            return list(map(self._operand, argument))
        return self.nodes(argument).numpy() if self._is_traced(argument) else argument

    def _applied(self, name: str, arguments: Any, keywords: dict[str, Any]) -> Any:
        first, rules = arguments[0], self._rules
        dtype: Any = keywords.get("dtype") or getattr(first, "dtype", None)
        if name in _MOVES and not (name == "index_put" and any(arguments[3:])):
            indices = _flattened(each for place, each in enumerate(arguments) if place not in _MOVES[name])
            traced = list(filter(self._is_traced, indices))
            if not traced:
                return self._moved(name, arguments, keywords)
            if traced[0].dtype == torch.bool:
                raise CannotCompile("it selects by a mask that depends on its inputs")
        if name in ("view", "_unsafe_view"):
            return self.placeholder(self.nodes(first).reshape(arguments[1]), dtype)
        if name == "constant_pad_nd":
            fill = int(self.nodes(arguments[2] if len(arguments) > 2 else 0))
            return self.placeholder(torch.constant_pad_nd(self.nodes(first), arguments[1], fill), dtype)
        if name in ("copy", "fill"):
            return self.placeholder(self.nodes(arguments[1]), dtype)
        if name == "_to_copy" and (dtype == torch.float64 or first.dtype in (torch.bool, dtype)):
            return self.placeholder(self.nodes(first).clone(), dtype)
        if name == "_to_copy" and dtype == torch.int64:
            x = self._operand(first)
            return self.placeholder(
                rules.where(rules.lt(x, 0), rules.neg(rules.floor(rules.neg(x))), rules.floor(x)), dtype
            )
        if (kind := name.removeprefix("new_").removesuffix("_like")) in (*_FILLS, "full"):
            shape = first.shape if name.endswith("_like") else arguments[1]
            return self.placeholder(np.full(shape, rules.nodes(_FILLS.get(kind, arguments[-1]))), dtype)
        if not hasattr(rules, name) or keywords.get("rounding_mode"):
            raise CannotCompile(f"it uses the operation {name}")
        keywords = {key: self._operand(each) for key, each in keywords.items()}
        result = getattr(rules, name)(*map(self._operand, arguments), **keywords)
        if isinstance(result, tuple):
            return tuple(self.placeholder(each, torch.float64) for each in result)
        return self.placeholder(result, _result_type(name, arguments))

    def _moved(self, name: str, arguments: Any, keywords: dict[str, Any]) -> Any:
        dtype = next(each.dtype for each in _flattened(arguments) if self._is_traced(each))
        arguments = list(arguments)
        for place in _MOVES[name]:
            data = arguments[place]
            arguments[place] = list(map(self.nodes, data)) if isinstance(data, list | tuple) else self.nodes(data)
        result = getattr(torch.ops.aten, name)(*arguments, **keywords)
        if isinstance(result, Tensor):
            return self.placeholder(result, dtype)
        return [self.placeholder(each, dtype) for each in result]


def _result_type(name: str, arguments: Any) -> torch.dtype:
    """Every node is a double. The type matters only to PyTorch's checks of masks and indices."""
    if name in _TRUTHS:
        return torch.bool
    if name in _MOVES:
        return arguments[0].dtype
    operands = arguments[:1] if name == "sum" else arguments[name == "where" :]
    types = {each.dtype if isinstance(each, Tensor) else type(each) for each in operands if each is not None}
    if types <= {torch.bool, bool} and name in ("mul", "where"):
        return torch.bool
    is_whole = name == "searchsorted" or (name in _WHOLE and types <= {torch.bool, torch.int64, bool, int})
    return torch.int64 if is_whole else torch.float64


def _flattened(arguments: Any) -> list[Any]:
    return [item for each in arguments for item in (each if isinstance(each, list | tuple) else [each])]
