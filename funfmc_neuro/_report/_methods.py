"""The methods paragraphs, written from the settings of one analysis."""

import re
from typing import NamedTuple

import numpy as np

from .._cohort import Cohort
from .._engine._rank import BEYOND_CHANCE
from .._engine._replication import REPRODUCIBLE
from .._estimator import FunFMC
from .._version import __version__
from ..plotting._significance import bias_caveat, can_test
from . import _references as works
from ._answer import searched_for_k
from ._preprocessing import describe_series
from ._references import Bibliography, Reference
from ._wording import count, round_score


class Methods(NamedTuple):
    """Plain text, and the works that it cites."""

    paragraphs: list[str]
    references: list[Reference]


def write_methods(model: FunFMC, cohort: Cohort | None, threshold: float) -> Methods:
    """Describe the series, the fit and its uncertainty."""
    bibliography = Bibliography()
    describe_fit = _published if model._fit.method == "published" else _stable
    paragraphs = [
        describe_series(model, cohort, bibliography),
        [*_factor_model(bibliography), *describe_fit(model, bibliography)],
        [*_replication(model), _membership(threshold), *_inference(model, bibliography)],
    ]
    return Methods(
        [" ".join(sentences).strip() for sentences in paragraphs], bibliography.references()
    )


def methods_text(model: FunFMC, cohort: Cohort | None = None, threshold: float = 0.1) -> str:
    """Give the methods paragraphs and their references as Markdown."""
    methods = write_methods(model, cohort, threshold)
    entries = [f"- {work.entry} <{work.url}>" for work in methods.references]
    blocks = ["# Methods", *map(_escape, methods.paragraphs), "## References", "\n".join(entries)]
    return "\n\n".join(blocks) + "\n"


def _escape(text: str) -> str:
    """Keep users' names from being read as Markdown, HTML or mathematics."""
    return re.sub(r"[\\`*\[\]<>$&~]|\b_+|_+\b", _backslashes, " ".join(text.split()))


def _backslashes(match: re.Match[str]) -> str:
    return "".join(f"\\{character}" for character in match[0])


def _factor_model(bibliography: Bibliography) -> list[str]:
    return [
        f"Overlapping clusters were estimated with funfmc-neuro {__version__} under the "
        f"functional factor model of funFMC {bibliography.cite(works.FUNFMC)}, in which each "
        "parcel's series is a weighted sum of cluster time courses plus noise, and each cluster "
        "has at least two pure parcels that belong to no other.",
        "Series were centred across subjects, which removes the response that all of them share.",
    ]


def _published(model: FunFMC, _: Bibliography) -> list[str]:
    merged = {
        "union": "by union, where the printed algorithm intersects them",
        "intersection": "by intersection",
    }[model._fit.options["merge"]]
    splits = count(model._fit.options["n_splits"], "split-half cross-validation")
    choice = (
        f"chosen as the median over {splits}"
        if model._fit.options["delta"] == "auto"
        else "fixed in advance"
    )
    return [
        "We used the “published” method, which is Algorithms 1 and 2 of that paper.",
        *_basis(model),
        f"Overlapping sets of pure parcels were merged {merged}.",
        f"The tuning parameter δ = {model.delta_:.3g} was {choice}, and gave "
        f"{count(model.n_clusters_, 'cluster')}.",
    ]


def _stable(model: FunFMC, bibliography: Bibliography) -> list[str]:
    if searched_for_k(model):
        largest = int(model.selection_curve_["n_clusters"].max())
        choice = (
            f"was the largest of those tried (1 to {largest}) at which the weakest cluster had a "
            f"median split-half reproducibility of at least {REPRODUCIBLE} and every set of pure "
            f"parcels covaried beyond chance (z ≥ {BEYOND_CHANCE})"
        )
    else:
        choice = "was fixed in advance"
    return [
        "We used the “stable” method, which is funfmc-neuro's own estimator of that model and is "
        "not part of the paper.",
        *_basis(model),
        "A low-rank model was fitted to the traces of the cross-covariances between parcels, and "
        "pure parcels were sought in its subspace from two starts, one of them a varimax rotation "
        f"{bibliography.cite(works.VARIMAX)}, with a purity tolerance of "
        f"{model._fit.options['purity_tolerance']:g}.",
        "The other parcels' loadings were solved from the same traces.",
        f"The number of clusters, {model.n_clusters_}, {choice}.",
    ]


def _basis(model: FunFMC) -> list[str]:
    if model.n_times_ == 1:
        return []
    if model.n_basis_ >= max(model._fit.run_lengths):
        return ["No basis expansion was applied to the series."]
    return [
        f"Each run was represented by {model.n_basis_} cubic B-splines, which "
        f"kept {model.diagnostics_['basis_share']:.0%} of the covariance between parcels."
    ]


def _replication(model: FunFMC) -> list[str]:
    scores = model.reproducibility_
    if np.isnan(scores).all():
        return ["There were too few subjects to assess reproducibility."]
    low, high = (f"{round_score(score):.2f}" for score in (scores.min(), scores.max()))
    found = f"was {low}" if low == high else f"ranged from {low} to {high}"
    splits = count(model._fit.options["n_splits"], "random split")
    together = ", keeping related subjects together" * (model.n_groups_ < model.n_subjects_)
    sentences = [
        "A cluster's reproducibility is the absolute cosine between its loadings in fits to two "
        f"halves of the subjects, as a median over {splits}{together}, and {found}."
    ]
    if searched_for_k(model):
        sentences.append("It is slightly optimistic, since it also chose the number of clusters.")
    return sentences


def _membership(threshold: float) -> str:
    return (
        "A parcel was counted as a member of each cluster on which its absolute loading "
        f"exceeded {threshold:g}."
    )


def _inference(model: FunFMC, bibliography: Bibliography) -> list[str]:
    if not can_test(model):
        return ["There were too few independent subjects for standard errors."]
    basis = (
        "the central limit theorem of the paper (Theorem 5), through each subject's influence on "
        "the loadings"
        if model._fit.method == "published"
        else "each subject's influence on the loadings (the delta method)"
    )
    if model.n_groups_ < model.n_subjects_:
        basis += f", summed within {model.n_groups_:,} groups of related subjects"
    return [
        f"Standard errors came from {basis}, and are conditional on the pure parcels.",
        "Loadings were tested against zero with Student's t, at a false discovery rate of 5% "
        f"{bibliography.cite(works.BENJAMINI_HOCHBERG)}.",
        bias_caveat(model),
    ]
