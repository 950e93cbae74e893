"""Files compressed with gzip, bzip2 or xz, as R's are, unpacked no further than the limit on size."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from typing import Any

from torchcr.data.wording import quote
from torchcr.errors import InputError
from torchcr.readers.limits import require_within_limit

_OPENERS: dict[bytes, Callable[..., Any]] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
_CHUNK_BYTES = 1 << 20


def unpacked(raw: bytes, name: str) -> bytes:
    """The file's content, whether or not it was compressed."""
    opener = _opener(raw)
    if opener is None:
        return raw
    content = io.BytesIO()
    try:
        with opener(io.BytesIO(raw)) as file:
            while content.write(file.read(_CHUNK_BYTES)):
                require_within_limit("bytes", content.tell(), f"{name}, unpacked", "Keep only the rows you need.")
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{name} is compressed and damaged ({quote(error)}). Copy or save it again.") from None
    if _opener(content.getvalue()):
        raise InputError(f"{name} is compressed twice. Unpack it first.")
    return content.getvalue()


def _opener(raw: bytes) -> Callable[..., Any] | None:
    return next((opener for signature, opener in _OPENERS.items() if re.match(signature, raw)), None)
