"""Nested tensors and plain values in one file, without pickle.

The file is an .npz: a zip of numbered arrays, and a JSON description of the structure that refers to them. Every
member is checked against its CRC-32 before it is parsed.
"""

import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchcr.errors import InputError
from torchcr.inference.records import RECORDS
from torchcr.ops.trees import map_tensors
from torchcr.run.storage.atomic import write_atomically

_FORMAT = 1
_STRUCTURE = "structure.json"


def save_state(path: Path, state: Any) -> None:
    """Atomically save dicts, lists, tuples and `RECORDS` of tensors, arrays, numbers, strings and None."""
    arrays: list[np.ndarray] = []
    structure = json.dumps({"format": _FORMAT, "state": _encode(state, arrays)})

    def write(temporary: Path) -> None:
        with zipfile.ZipFile(temporary, "w") as archive:
            archive.writestr(_STRUCTURE, structure)
            for index, array in enumerate(arrays):
                with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)

    write_atomically(path, write)


def load_state(path: Path, device: torch.device | str) -> Any:
    """What `save_state` saved, exactly, with every tensor on `device`."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.") from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            structure = json.loads(archive.read(_STRUCTURE))
            version = structure["format"]
            state = _decode(structure["state"], archive) if version == _FORMAT else None
    except MemoryError:
        raise
    except Exception as error:  # zipfile reports damage by many kinds of exception, according to where it lies
        raise InputError(
            f"{path} is damaged, cut short or not a torchcr file. Restore it from a copy, or run the fit again."
        ) from error
    if version != _FORMAT:
        raise InputError(f"{path} has format {version}, but this torchcr reads format {_FORMAT}. Upgrade torchcr.")
    # Moved only now, so that a missing or full device is not blamed on the file.
    return map_tensors(lambda tensor: tensor.to(device), state)


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """`value` as JSON: itself if JSON holds it exactly, and otherwise [kind, content]."""
    if isinstance(value, torch.Tensor):
        arrays.append(value.numpy(force=True))
        return ["tensor", len(arrays) - 1]
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        arrays.append(np.asarray(value))
        return ["array" if isinstance(value, np.ndarray) else "scalar", len(arrays) - 1]
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return ["float", value.hex()]
    if isinstance(value, Mapping):
        return ["dict", [[_encode(key, arrays), _encode(item, arrays)] for key, item in value.items()]]
    if RECORDS.get(type(value).__name__) is type(value) and hasattr(value, "_asdict"):
        return ["record", type(value).__name__, _encode(value._asdict(), arrays)]
    if isinstance(value, list | tuple):
        return ["list" if isinstance(value, list) else "tuple", [_encode(item, arrays) for item in value]]
    raise TypeError(f"This {type(value).__name__} cannot be saved without pickle.")


def _decode(node: Any, archive: zipfile.ZipFile) -> Any:
    match node:
        case ["tensor" | "array" | "scalar" as kind, index]:
            array = np.load(io.BytesIO(archive.read(f"{index}.npy")), allow_pickle=False)
            if kind == "tensor":  # the copy is aligned as the saved one was, and MKL may round by the address
                return torch.from_numpy(array).clone()
            return array if kind == "array" else array[()]
        case ["float", digits]:
            return float.fromhex(digits)
        case ["dict", pairs]:
            return {_decode(key, archive): _decode(item, archive) for key, item in pairs}
        case ["record", name, fields]:
            return RECORDS[name](**_decode(fields, archive))
        case ["list", items]:
            return [_decode(item, archive) for item in items]
        case ["tuple", items]:
            return tuple(_decode(item, archive) for item in items)
    return node
