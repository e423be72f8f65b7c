"""What the report says first: how many clusters, and whether they replicate."""

from typing import NamedTuple

import numpy as np

from .._cohort import Cohort
from .._engine import REPRODUCIBLE
from .._estimator import FunFMC, result_of
from .._wording import count


class Answer(NamedTuple):
    """The sentences and figures at the head of the report."""

    headline: str
    verdict: str
    style: str
    optimistic: bool
    facts: dict[str, str]
    overlap: str


def searched_for_k(model: FunFMC) -> bool:
    """Tell whether reproducibility chose the number of clusters."""
    return "reproducibility" in model.selection_curve_


def state_answer(model: FunFMC, cohort: Cohort | None, threshold: float) -> Answer:
    """Put the result into words."""
    return Answer(
        headline=f"{count(model.n_clusters_, 'cluster')} in {count(model.n_subjects_, 'subject')}",
        verdict=_verdict(model.reproducibility_),
        style="good" if (model.reproducibility_ >= REPRODUCIBLE).all() else "poor",
        optimistic=searched_for_k(model),
        facts=_facts(model, cohort),
        overlap=_overlap(model, threshold),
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


def _overlap(model: FunFMC, threshold: float) -> str:
    counts = model.membership_table(threshold)["n_clusters"].dropna()
    return (
        f"With an absolute loading above {threshold:g} as membership, the {len(counts):,} parcels "
        f"divide into {(counts > 1).sum():,} in several clusters, {(counts == 1).sum():,} in one "
        f"and {(counts == 0).sum():,} in none."
    )
