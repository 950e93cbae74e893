"""TensorBoard's event files.

TensorBoard's own writer is slow to import and checksums byte by byte in Python, which would cost a short fit more
than all the rest of its logging. Here a batch of records is checksummed at once.
"""

import os
import struct
import time
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

_BLOCK = 128
_CASTAGNOLI_POLYNOMIAL = 0x82F63B78
_MASK_OFFSET = 0xA282EAD8


class EventFile:
    """A new event file in `folder`, named to sort after those already there."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        self._path = folder / f"events.out.tfevents.{seconds}.{nanoseconds:09d}.{os.getpid()}"

    def append(self, events: Sequence[bytes]) -> None:
        """Write serialised events, each as: length, checksum of the length, event, checksum of the event."""
        if not events:
            return
        lengths = [struct.pack("<Q", len(event)) for event in events]
        records = zip(lengths, _masked_checksums(lengths), events, _masked_checksums(events), strict=True)
        # Opened for each batch, so that hundreds of chains do not use up the process's file descriptors.
        with self._path.open("ab") as file:
            file.write(b"".join(struct.pack(f"<8sI{len(record[2])}sI", *record) for record in records))


def _masked_checksums(messages: Sequence[bytes]) -> list[int]:
    """The masked CRC-32C of messages of four bytes or more.

    A CRC is linear: it is the XOR of what each byte contributes from its position, and leading zeros add nothing.
    """
    sizes = np.array([len(message) for message in messages])
    width = int(sizes.max() + -sizes.max() % _BLOCK)
    padded = bytearray().join(message.rjust(width, b"\0") for message in messages)
    rows = np.frombuffer(padded, np.uint8).reshape(-1, width)
    # Starting the register at all ones is the same as inverting the first four bytes.
    rows[np.arange(len(rows))[:, None], (width - sizes)[:, None] + np.arange(4)] ^= 0xFF

    table_offsets = 256 * np.arange(_BLOCK)
    register = np.zeros(len(rows), "<u4")
    for block in rows.reshape(len(rows), -1, _BLOCK).swapaxes(0, 1):
        block[:, :4] ^= register.view(np.uint8).reshape(-1, 4)
        np.bitwise_xor.reduce(_contributions().take(block + table_offsets), axis=1, out=register)
    checksum = ~register
    return (((checksum >> 15) | (checksum << 17)) + np.uint32(_MASK_OFFSET)).tolist()


@cache
def _contributions() -> np.ndarray:
    """(position in a block, byte) → what that byte adds to the register by the end of the block."""
    last = np.arange(256, dtype=np.uint32)
    for _ in range(8):
        last = (last >> 1) ^ ((last & 1) * np.uint32(_CASTAGNOLI_POLYNOMIAL))
    from_the_end = [last]
    while len(from_the_end) < _BLOCK:
        from_the_end.append((from_the_end[-1] >> 8) ^ last[from_the_end[-1] & 0xFF])
    return np.stack(from_the_end[::-1])
