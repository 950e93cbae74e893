"""Sentences on the states and the moves between them."""

from collections.abc import Iterator

import numpy as np

from torchcr.results.record import FitData
from torchcr.results.rows import by_occasion
from torchcr.results.states.moves import reported_moves
from torchcr.results.text.estimates import MOST_LISTED, estimate_of
from torchcr.results.text.wording import joined


def moves(fit: FitData) -> Iterator[str]:
    chain = fit.built.state_chain
    if chain is None or chain.transitions.linear is None:
        return
    draws, cases = reported_moves(fit)
    over = [
        word
        for word, each in zip(("seasons", "occasions", "classes"), zip(*cases, strict=True), strict=True)
        if len(set(each)) > 1
    ]
    mean, levels = draws.mean(1), chain.levels
    span = "From one occasion to the next"
    if chain.calendar.over_seasons:
        span = "From one season to the next" + ", at their typical interval" * chain.transitions.continuous
    elif chain.transitions.continuous:
        interval = fit.built.calendar.typical_interval
        span = f"Over the usual interval, of {interval:g} {fit.data.time_unit}{'s' * (interval != 1)}"
    opening = f"{span}{f', and on average over the {joined(over)}' if over else ''}, an animal"
    opening += " that survived" * (chain.calendar.over_seasons or not fit.built.closed)
    medians = np.median(mean, 0)
    staying = [f"{estimate_of(mean[:, k, k])} for {chain.label}={level}" for k, level in enumerate(levels)]
    if len(levels) <= MOST_LISTED:
        yield f"{opening} kept its {chain.label} with probability {joined(staying)}."
    else:
        least, most = (staying[k] for k in (medians.diagonal().argmin(), medians.diagonal().argmax()))
        yield f"{opening} kept its {chain.label} with a probability from {least} to {most}."
    changes = np.argwhere((medians > 0) & ~np.eye(len(levels), dtype=bool)).tolist()
    changes = sorted(changes, key=lambda move: -medians[move[0], move[1]])
    told = [f"{levels[i]} to {levels[j]}, at {estimate_of(mean[:, i, j])}" for i, j in changes[: MOST_LISTED - 1]]
    if told:
        subject = f"The {'likeliest ' * (len(told) < len(changes))}{'moves were' if len(told) > 1 else 'move was'}"
        yield f"{subject} {joined(told)}."


def numbers(fit: FitData) -> Iterator[str]:
    chain = fit.built.chain
    if chain is None or len(fit.data.seasons) > 1 or not any(each.kind for each in by_occasion(fit, "present")):
        return
    means = (
        fit.posterior[f"present_by_{chain.label}".replace("/", "_")].to_numpy().mean(2).reshape(-1, len(chain.levels))
    )
    largest = sorted(np.argsort(-np.median(means, 0))[:MOST_LISTED])
    told = [f"{estimate_of(means[:, k], whole=True)} with {chain.label}={chain.levels[k]}" for k in largest]
    others = ", and fewer in each other" * (len(told) < len(chain.levels))
    yield f"On an average occasion there were {joined(told)}{others}."


def methods(fit: FitData) -> Iterator[str]:
    chain = fit.built.state_chain
    if chain is None or len(chain.levels) < 2:
        return
    transitions = chain.transitions
    how = (
        "in continuous time, with a log link for its rates"
        if transitions.continuous
        else "with a multinomial logit link"
    )
    formula = f", as “{transitions.linear.predictor.formula.text}”" if transitions.linear else ""
    yield (
        f"The model was multistate (Schwarz et al. 1993): {chain.label} followed a Markov chain over "
        f"{len(chain.levels)} states{' between seasons' * chain.calendar.over_seasons} {how}{formula}, "
        "and survival depended on at most the state left."
    )
