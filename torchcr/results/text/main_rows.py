"""Which rows of the summary a reader wants first, and what each is called in a paper."""

import pandas as pd

from torchcr.results.record import FitData
from torchcr.results.rows import rows_of
from torchcr.results.text.wording import per_unit, time_units

_MOST_ROWS = 48
# Survival on each occasion is a main result where there are few, or where it is yearly or the model's whole purpose.
_FEW_SURVIVALS, _MOST_SURVIVALS = 30, 120
_OF_EACH_SEASON = ("passage", "N", "survival_probability", "between_survival_probability", "alive", "recruits")

# The quantities of `fit.table()`, in its order. Coefficients follow them.
_MEANINGS = {
    "between_survival_probability": "Apparent survival between seasons",
    "emigration_probability": "Temporary emigration",
    "stay_absent_probability": "Staying absent",
    "N_total": "Animals that ever attended",
    "passage": "Passage population",
    "N": "Super-population size",
    "alive": "Animals alive",
    "recruits": "Recruits",
    "N_gross": "Gross super-population size",
    "N_available": "Animals present on some occasion",
    "survival_probability": "Apparent survival {per_unit}",
    "stay": "Mean stay, in {units}",
    "capture_probability": "Capture probability",
    "resight_probability": "Resighting probability",
    "arrival_groups": "Number of arrival groups",
    "survival_groups": "Number of survival groups",
    "capture_groups": "Number of capture groups",
    "survival_group_share": "Share in survival group",
    "capture_group_share": "Share in capture group",
}
_LESSER = {
    "stay": "Mean stay of the animals never seen",
    "stay_cut_off": "Share of stays that touch an end of the study",
}
_ROLES = {
    "between_survival": "Survival between seasons",
    "emigration": "Emigration",
    "stay_absent": "Staying absent",
    "survival": "Survival",
    "capture": "Capture",
    "resight": "Resighting",
    "arrival": "Arrival",
}


def main_rows(fit: FitData) -> pd.Index:
    """The named quantities, then the other headline rows.

    Of the rows that each season has, only the chief ones, so that they bury no others. The `_trend` rows are left out,
    for their intervals ignore the scatter between seasons.
    """
    rows = [row for row in fit.headline.index if not _name(row).endswith("_trend")]
    rows = [row for row in rows if not row.startswith("recruitment[season=")]  # `recruits` says the same
    survivals = list(rows_of(fit, "survival_probability"))
    is_chief = fit.built.given_first_capture or fit.data.time_unit == "year"
    survivals = survivals if len(survivals) <= (_MOST_SURVIVALS if is_chief else _FEW_SURVIVALS) else []
    several = len(fit.data.seasons) > 1
    own = {row for row in rows if several and fit.coordinates[row].season is not None}
    shared = [row for row in rows if row not in own][:_MOST_ROWS]
    chief = [row for name in _OF_EACH_SEASON for row in rows if row in own and _name(row) == name]
    if fit.built.between and not fit.built.between.has_absence:  # all that are alive then attend
        chief = [row for row in chief if _name(row) != "alive"]
    chief = [row for row in chief if not (_name(row) == "N" and fit.coordinates[row].kind)]
    stays = [row for row in rows if row in own and _name(row) == "stay" and fit.coordinates[row].kind == "seen"]
    kept = {
        *shared,
        *chief[:_MOST_SURVIVALS],
        *survivals,
        *(stays if len(shared + chief + stays) <= _MOST_ROWS else ()),
    }
    order: dict[str, float] = {name: place for place, name in enumerate(_MEANINGS)}
    order |= {fit.built.state_chain.transitions.name: order["stay"] - 0.5} if fit.built.state_chain else {}
    found = [row for row in fit.summary.index if row in kept]
    return pd.Index(sorted(found, key=lambda row: order.get(_name(row), len(order))), name="parameter")


def explanation(fit: FitData, row: str) -> str:
    """`meaning`, or else a few words on a row that a paper would not list."""
    return meaning(fit, row) or _LESSER.get(_name(row), "")


def meaning(fit: FitData, row: str) -> str:
    """A row's name in words; empty for one that is no main estimate, such as a covariate's own parameter."""
    name, inside = _name(row), row.partition("[")[2][:-1]
    if (chain := fit.built.state_chain) and name == chain.transitions.name:
        origin, destination = fit.coordinates[row].labels[-2:]
        others = inside.removesuffix(f"{origin},{destination}").split(",")[:-1]
        return ", ".join(["Transition probability", *others, f"{origin} to {destination}"])
    if chain and name in (f"{chain.label}_share", f"{chain.label}_arrival_share"):
        later = "of later arrivals" if name.endswith("_arrival_share") else "at the start"
        return f"Share {later}, {inside.replace(',', ', ')}"
    if chain and name == "transition" and "occasion=" not in inside:
        return f"Moves, {'log rate' if chain.transitions.continuous else 'multinomial logit'}: {inside}"
    if name in _MEANINGS:
        words = _MEANINGS[name].format(per_unit=per_unit(fit.data), units=time_units(fit.data))
        if name == "N" and (fit.built.closed or fit.built.marked_share):
            words = "Population size" if fit.built.closed else "Marked super-population size"
        if name == "N" and fit.built.between and not fit.built.marked_share:
            words = "Animals attending"
        if name == "capture_probability" and fit.built.given_first_capture:
            words = "Recapture probability"
        at = fit.coordinates[row]
        season = fit.data.seasons[at.season or 0]
        label = season.label * (len(fit.data.seasons) > 1)
        if name == "stay":
            whose = {"seen": "animals seen", "all": "all animals"}.get(at.kind, at.kind)
            return ", ".join(filter(None, [words, label, whose])) if at.kind != "unseen" else ""
        if name == "survival_probability" and at.occasion is not None:
            interval = " to ".join(season.occasions[at.occasion : at.occasion + 2])
            return ", ".join(filter(None, [words, label, at.kind, interval]))
        return words if inside in ("", "all") else f"{words}, {inside.replace(',', ', ')}"
    role, scale = name.removesuffix("_sd"), "log" if name.startswith("arrival") else "logit"
    # The coefficient of one occasion says less than its probability does.
    if role in _ROLES and role in fit.built.predictors and "occasion=" not in inside:
        return f"{_ROLES[role]}, {scale} scale: {'sd of ' * (role != name)}{inside}"
    return ""


def _name(row: str) -> str:
    return row.partition("[")[0]
