"""Where a row goes in TensorBoard, which sorts its groups by name and opens the first two."""

ANSWERS, CONVERGENCE, PARAMETERS, FIGURES = "1 answers", "2 convergence", "3 parameters", "4 figures"

_ANSWERS = (
    *("N", "N_total", "passage", "present", "arrived"),
    *("survival_probability", "between_survival_probability", "state_transition"),
)


def trace_tag(row: str) -> str:
    """A row of the summary, or a statistic named `sampler/...`, whose group sorts last."""
    if row.startswith("sampler/"):
        return row
    name = row.partition("[")[0]
    is_answer = name in _ANSWERS or (name == "stay" and row.endswith("all]"))
    is_answer &= not (name == "N" and "=" in row)  # one kind of animal's, which would sort before the total
    return f"{ANSWERS if is_answer else PARAMETERS}/{row}"


def pooled_tag(name: str) -> str:
    """A figure of all chains together: a diagnostic, or a point of a posterior such as `N/q50`."""
    return f"{ANSWERS if name.partition('/')[0] in _ANSWERS else CONVERGENCE}/{name}"
