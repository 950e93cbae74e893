import itertools

import pytest


@pytest.fixture
def write(tmp_path):
    """Writes text or bytes to a new file, and returns its path."""
    numbers = itertools.count()

    def write_file(content, suffix=".csv"):
        path = tmp_path / f"file{next(numbers)}{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write_file


@pytest.fixture
def histories():
    """Gives a season's histories by id, as strings of 0 and 1."""

    def histories_of(data, index=0):
        season = data.seasons[index]
        rows = [["0"] * len(season.occasions) for _ in season.ids]
        for animal, occasion in zip(season.animal, season.occasion, strict=True):
            rows[animal][occasion] = "1"
        return dict(zip(season.ids, map("".join, rows), strict=True))

    return histories_of
