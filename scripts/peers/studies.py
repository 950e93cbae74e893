"""The benchmark's studies as arrays, for the peers."""

from pathlib import Path

import numpy as np
import pandas as pd


def stopover(folder):
    """Measurements (animal, day), NaN where not caught; the days' covariates; and the spline's basis."""
    weather = pd.read_csv(Path(folder, "occasions.csv"), index_col="date")
    measured = pd.read_csv(Path(folder, "captures.csv")).set_index(["id", "date"])["condition"].unstack()
    day = np.linspace(1 / len(weather), 1, len(weather))
    knots = np.quantile(day, np.linspace(0, 1, 22)[1:-1])
    eigenvalues, eigenvectors = np.linalg.eigh(np.abs(np.subtract.outer(knots, knots)) ** 3)
    basis = np.abs(np.subtract.outer(day, knots)) ** 3 @ (eigenvectors * np.abs(eigenvalues) ** -0.5)
    return measured.reindex(columns=weather.index).to_numpy(), weather.to_numpy(), basis


def voles(path):
    """Histories, and standardised mass."""
    table = pd.read_csv(path)
    mass = table.pop("mass").to_numpy()
    return table.to_numpy(), (mass - mass.mean()) / mass.std()


def dippers(path):
    return pd.read_csv(path).filter(like="year_").to_numpy()


def multistate_m_array(path):
    """Recaptures by (gap - 1, from, to), and releases never seen again by (occasions left - 1, state)."""
    records = [line.replace(";", " ").split() for line in Path(path).read_text().splitlines() if line.strip()]
    histories = np.array([list(map(int, history)) for history, _ in records])
    intervals, states = histories.shape[1] - 1, histories.max()
    again, never = np.zeros((intervals, states, states)), np.zeros((intervals, states))
    for history, (_, count) in zip(histories, records, strict=True):
        when = np.flatnonzero(history)
        state = history[when] - 1
        np.add.at(again, (np.diff(when) - 1, state[:-1], state[1:]), int(count))
        if when[-1] < intervals:
            never[intervals - when[-1] - 1, state[-1]] += int(count)
    return again, never


def first_and_last(caught):
    return caught.argmax(1), caught.shape[1] - 1 - caught[:, ::-1].argmax(1)
