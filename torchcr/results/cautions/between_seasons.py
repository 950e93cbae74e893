"""What a robust design cannot tell apart."""

from collections.abc import Iterator

import numpy as np

from torchcr.data.captures import Kind
from torchcr.design.sites import Values
from torchcr.model.model import Model

_NEVER_RETURNS, _RIDGE_SHARE, _RIDGE_CORRELATION = 0.9, 0.05, 0.75


def on_linked_seasons(model: Model, values: Values) -> Iterator[str]:
    if model.between:
        yield from _on_confounding(model)
        yield from _on_ridge(model, values)


def confounded_end(model: Model) -> bool:
    """Whether the last survival between seasons is known only in its product with attending the last season."""
    predictors, end = model.predictors, model.calendar.seasons - 1
    absences = [predictors[role] for role in ("emigration", "stay_absent") if role in predictors]
    return bool(absences) and predictors["between_survival"].moves_alone(0, end - 1) and absences[0].moves_alone(0, end)


def _on_confounding(model: Model) -> Iterator[str]:
    predictors, labels = model.predictors, [season.label for season in model.data.seasons]
    survival, end = predictors["between_survival"], len(labels) - 1
    if confounded_end(model):
        also = " So, less directly, are the last values of stay_absent." * ("stay_absent" in predictors)
        yield (
            f"Survival from season {labels[-2]} and emigration in the last season, {labels[-1]}, are confounded: only "
            f"the chance of surviving and attending is known.{also} Do not quote them or alive[{labels[-1]}], or give "
            'one of them fewer terms, such as "~ (1|season)".'
        )
    elif "emigration" in predictors and end == 1 and not (survival.fixed.each or predictors["emigration"].fixed.each):
        yield "With two seasons, absence cannot be told from death. Leave out emigration, or fix it."
    sampled = (model.calendar.kinds != Kind.NONE).sum(1)
    for s in np.flatnonzero(sampled == 0).tolist():
        free = [
            what
            for what, role, seasons in (
                ("survival into and out of it", "between_survival", (s - 1, s)),
                ("its recruits", "recruitment", (s,)),
            )
            if role in predictors and all(0 <= t <= end and predictors[role].moves_alone(0, t) for t in seasons)
        ]
        if free:
            yield (
                f"Season {labels[s]} was not sampled, so {' and '.join(free)} cannot be told from the next season's, "
                f'and N[{labels[s]}] leans on the priors. A formula such as "~ first + (1|season)" fills it in.'
            )
    capture = predictors.get("capture")
    for s in {0, end} if capture else ():
        first = int((model.calendar.kinds[s] != Kind.NONE).argmax())
        if capture and sampled[s] == 1 and capture.moves_alone(s, first):
            yield (
                f"Season {labels[s]} has one occasion and a capture probability of its own, so its N and the "
                f"{'recruitment' if s == 0 else 'survival'} beside it are confounded. Let it share capture with others."
            )


def _on_ridge(model: Model, values: Values) -> Iterator[str]:
    """An animal that stays away for good looks dead, so as γ′ nears 1 only S (1 − γ″) is known."""
    assert model.between is not None
    staying, survival = model.between.absence.get("stay_absent"), model.between.survival
    if staying is None or not (staying.sites and survival.sites):
        return
    absent, alive = (part.report(values)[-1].draws.mean(1).cpu().numpy() for part in (staying, survival))
    if len(absent) < 2 or not (absent.std() and alive.std()):
        return
    correlation = np.corrcoef(absent, alive)[0, 1]
    if correlation > _RIDGE_CORRELATION or (absent > _NEVER_RETURNS).mean() > _RIDGE_SHARE:
        yield (
            "Absence cannot be told well from death: an animal that stays away looks dead, and the chance of staying "
            f"absent may be as high as {np.quantile(absent, 0.975):.2f}. Survival between seasons rises with it "
            f"(correlation {correlation:.2f}), so that, emigration and `alive` lean on the priors; N does not. Leave "
            "out stay_absent, or give it a prior that you believe."
        )
