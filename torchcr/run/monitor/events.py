"""The TensorBoard events that a fit logs, serialised."""

import re
import struct
import time
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import DATA_CLASS_TENSOR
from tensorboard.compat.proto.types_pb2 import DT_STRING

_HISTOGRAM_BINS = 30


def file_version() -> bytes:
    return _event(0, file_version="brain.Event:2").SerializeToString()


def restart(step: int) -> list[bytes]:
    """Events that make TensorBoard forget what the run holds from `step` on."""
    # Twice, because TensorBoard takes the first start that it meets in a run for the original one.
    return 2 * [_event(step, session_log=SessionLog(status=SessionLog.START)).SerializeToString()]


def scalars(first_step: int, tags: Sequence[str], values: np.ndarray) -> list[bytes]:
    """An event for each row of `values` (step, tag)."""
    event = _event(first_step)
    entries = [event.summary.value.add(tag=tag) for tag in tags]
    serialised = []
    for row in values.astype(float).tolist():
        for entry, value in zip(entries, row, strict=True):
            entry.simple_value = value
        serialised.append(event.SerializeToString())
        event.step += 1
    return serialised


def histograms(step: int, draws_by_tag: Mapping[str, np.ndarray]) -> bytes:
    """Each tag's draws must be finite, and at least one."""
    event = _event(step)
    for tag, draws in draws_by_tag.items():
        # np.histogram refuses a range too narrow for its bins, as that of a huge constant is.
        limits = np.unique(np.linspace(draws.min(), draws.max(), _HISTOGRAM_BINS + 1)[1:])
        counts = np.bincount(np.searchsorted(limits, draws), minlength=len(limits))
        histogram = event.summary.value.add(tag=tag).histo
        histogram.min, histogram.max, histogram.num = draws.min(), draws.max(), len(draws)
        histogram.bucket_limit.extend(limits.tolist())
        histogram.bucket.extend(counts.tolist())
    return event.SerializeToString()


def image(step: int, tag: str, png: bytes) -> bytes:
    event = _event(step)
    picture = event.summary.value.add(tag=tag).image
    picture.width, picture.height = struct.unpack_from(">II", png, 16)
    picture.encoded_image_string = png
    return event.SerializeToString()


def text(step: int, tag: str, words: str) -> bytes:
    """As a block of code, since TensorBoard reads text as Markdown."""
    block = "".join(f"    {line}\n" for line in words.splitlines())
    return _string(step, tag, "text", block.encode(errors="replace"))


def overlay_layout(step: int, names: Iterable[str]) -> bytes:
    """A chart for each name in the Custom Scalars tab, holding all its tags `name/chain-k` and `name/rest-...`."""
    from tensorboard.plugins.custom_scalar.layout_pb2 import Layout

    layout = Layout()
    category = layout.category.add(title="traces")
    for name in names:
        category.chart.add(title=name).multiline.tag.append(rf"^{re.escape(name)}/(chain|rest)-\w+$")
    return _string(step, "custom_scalars__config__", "custom_scalars", layout.SerializeToString())


def parse(serialised: bytes) -> Event:
    return Event.FromString(serialised)


def _string(step: int, tag: str, plugin: str, content: bytes) -> bytes:
    event = _event(step)
    entry = event.summary.value.add(tag=tag)
    entry.metadata.plugin_data.plugin_name = plugin
    entry.metadata.data_class = DATA_CLASS_TENSOR
    entry.tensor.dtype = DT_STRING
    entry.tensor.string_val.append(content)
    return event.SerializeToString()


def _event(step: int, **fields: object) -> Event:
    return Event(wall_time=time.time(), step=step, **fields)
