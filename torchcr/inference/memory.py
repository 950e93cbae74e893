"""Work in batches that fit in memory."""

from collections.abc import Iterator

from torchcr.design.sites import Values

_NUMBERS_AT_ONCE = 30_000_000


def batch_size(numbers_each: int) -> int:
    return max(1, _NUMBERS_AT_ONCE // numbers_each)


def in_batches(values: Values, size: int) -> Iterator[Values]:
    for start in range(0, len(next(iter(values.values()))), size):
        yield {name: value[start : start + size] for name, value in values.items()}
