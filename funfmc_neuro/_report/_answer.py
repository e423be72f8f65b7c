"""What the report says first: how many clusters, and whether they replicate."""

from typing import NamedTuple

import numpy as np

from .._cohort import Cohort
from .._engine import REPLICATES, REPRODUCIBLE
from .._estimator import FunFMC, result_of
from .._wording import count


class Answer(NamedTuple):
    """The sentences and figures at the head of the report."""

    headline: str
    verdict: str
    style: str
    facts: dict[str, str]


def searched_for_k(model: FunFMC) -> bool:
    """Tell whether reproducibility chose the number of clusters."""
    return "reproducibility" in model.selection_curve_


def state_answer(model: FunFMC, cohort: Cohort | None) -> Answer:
    """Put the result into words."""
    return Answer(
        headline=f"{count(model.n_clusters_, 'cluster')} in {count(model.n_subjects_, 'subject')}",
        verdict=_verdict(model.reproducibility_) + _only_just(model),
        style="good" if (model.reproducibility_ >= REPRODUCIBLE).all() else "poor",
        facts=_facts(model, cohort),
    )


def _verdict(scores: np.ndarray) -> str:
    if np.isnan(scores).all():
        return "There are too few subjects to split in half, so replication is not known."
    passed, where = int((scores >= REPRODUCIBLE).sum()), "between halves of the subjects"
    if len(scores) == 1:
        return f"It {'replicates' if passed else 'does not replicate'} {where}."
    if passed == len(scores):
        return f"Every cluster replicates {where}."
    if passed == 0:
        return f"No cluster replicates {where}."
    return f"Only {passed} of the {len(scores)} replicate{'s' * (passed == 1)} {where}."


def _only_just(model: FunFMC) -> str:
    weakest = model.reproducibility_.min()
    if result_of(model).fit.errors_include_search and REPRODUCIBLE <= weakest < REPLICATES:
        return f" The weakest is under the stricter mark of {REPLICATES} that intervals need."
    return ""


def _facts(model: FunFMC, cohort: Cohort | None) -> dict[str, str]:
    n_parcels, n_dropped = len(model.loadings_), int(np.isnan(model.loadings_[:, 0]).sum())
    facts = {
        "Method": result_of(model).options["method"],
        "Parcels": f"{n_parcels - n_dropped:,}" + (f" of {n_parcels:,}" if n_dropped else ""),
        "Time points": f"{model.n_times_:,}",
    }
    if model.atlas_ is not None:
        facts["Atlas"] = model.atlas_.name
    if cohort is not None:
        made = {"Task": cohort.provenance.task, "Denoising": cohort.provenance.denoise_strategy}
        facts |= {title: text for title, text in made.items() if text}
        excluded = cohort.exclusions.query("kind == 'subject'")["name"].nunique()
        facts["Subjects excluded"] = f"{excluded:,}"
    return facts
