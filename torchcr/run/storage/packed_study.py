"""A study as plain state, so that a checkpoint is whole without the folder's copy, which an update replaces."""

import tempfile
from pathlib import Path

import numpy as np

from torchcr.data.captures import Captures
from torchcr.data.store import load_captures, save_captures


def packed(data: Captures) -> dict[str, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        save_captures(data, folder)
        return {path.name: np.frombuffer(path.read_bytes(), np.uint8) for path in Path(folder).iterdir()}


def unpacked(files: dict[str, np.ndarray]) -> Captures:
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, Path(name).name).write_bytes(content.tobytes())
        return load_captures(folder)
