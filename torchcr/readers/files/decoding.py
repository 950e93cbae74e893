"""Bytes to text, whichever encoding and line ends the file was saved with."""

import codecs
import re

from torchcr.data.wording import option, quote
from torchcr.errors import InputError
from torchcr.readers.options import ReadContext

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LATIN_CODE_PAGES = ("cp1252", "mac_roman", "cp1250", "cp850")
_COMMON_LETTERS = frozenset("àáâãäåæçèéêëíîïñóôõöøùúûüßœčěłńřśšżžąę°µ")
_SAMPLE_BYTES = 1_000_000


def decode(raw: bytes, name: str, reading: ReadContext) -> str:
    """The text of a file, with every line ending in a line feed."""
    encoding = _marked_encoding(raw) or reading.encoding
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{option('encoding')} is {quote(encoding)}, which is unknown. Try cp1252.") from None
    except UnicodeError as error:
        if encoding or raw.startswith(codecs.BOM_UTF8):
            raise InputError(
                f"{name} is not valid {encoding or 'UTF-8'} text. Save it again as CSV in UTF-8, "
                f"or name its encoding with {option('encoding')}."
            ) from None
        _refuse_mixed_encodings(raw, getattr(error, "start", 0), name)
        text = _decode_legacy(raw, name, reading)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{name}, line {line} holds a null byte, so the file is damaged or is not text. "
            "Save the table again as CSV or as an .xlsx workbook."
        )
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:2000]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > 0.4 * len(head):
            return encoding
    return None


def _refuse_mixed_encodings(raw: bytes, position: int, name: str) -> None:
    """Any one code page would garble the part of the file that is UTF-8."""
    text = raw.decode("utf-8", errors="replace")
    invalid = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", errors="ignore")) >= 2 * invalid:
        line = raw.count(b"\n", 0, position) + 1
        raise InputError(
            f"{name}, line {line}: byte 0x{raw[position]:02X} is not UTF-8, as the rest of the file is. "
            f"Type the accented letters on that line again, or name another encoding with {option('encoding')}."
        )


def _decode_legacy(raw: bytes, name: str, reading: ReadContext) -> str:
    start = max(0, next(re.finditer(rb"[\x80-\xff]", raw)).start() - 100)
    sample = raw[start : start + _SAMPLE_BYTES]
    accented = b" ".join(word for word in re.findall(rb"[A-Za-z\x80-\xff]+", sample) if not word.isascii())
    # Statistical detection goes wrong on a table with a few accents, so it is kept for other scripts.
    encoding = _other_script(sample) if re.search(rb"[\x80-\xff]{4}", accented) else None
    encoding = encoding or max(_LATIN_CODE_PAGES, key=lambda page: _plausibility(accented, page))
    try:
        text = raw.decode(encoding)
    except UnicodeError:
        raise InputError(f"{name} is not UTF-8. Name its encoding with {option('encoding')}.") from None
    example = accented.split(b" ")[0].decode(encoding, errors="replace")
    reading.note(
        f"{name} is not UTF-8 and was read as {encoding}. If {quote(example)} looks wrong, use {option('encoding')}."
    )
    return text


def _other_script(sample: bytes) -> str | None:
    from charset_normalizer import from_bytes

    best = from_bytes(b"\n".join(line for line in sample.splitlines() if not line.isascii())).best()
    return best.encoding if best else None


def _plausibility(accented: bytes, page: str) -> float:
    try:
        text = accented.decode(page)
    except UnicodeError:
        return float("-inf")
    score = 0
    for before, letter, after in zip(" " + text, text, text[1:] + " ", strict=False):
        if letter in _COMMON_LETTERS:
            score += 1
        elif letter.lower() in _COMMON_LETTERS and not before.islower():
            score += before == " " or (before.isupper() and not after.islower())
    return score
