"""The methods paragraphs, written from the settings of one analysis."""

import re
from typing import NamedTuple

import numpy as np

from .. import _defaults
from .._cohort import Cohort
from .._estimator import FunFMC, Result, result_of
from .._naming import capitalised
from .._version import __version__
from .._wording import listing
from . import _references as works
from ._analyses import describe_correction, describe_extras
from ._answer import searched_for_k
from ._preprocessing import describe_series
from ._references import Bibliography, Reference
from ._study import Extras
from ._wording import interval_name, round_score


class Methods(NamedTuple):
    """Plain text, and the works that it cites."""

    paragraphs: list[str]
    references: list[Reference]


def write_methods(
    model: FunFMC, cohort: Cohort | None, threshold: float, extras: Extras
) -> Methods:
    """Describe the series, the fit, its uncertainty, and each analysis that followed."""
    bibliography = Bibliography()
    result = result_of(model)
    account = result.method.describe(result.fit)
    steps = [f"We used {account.name}.", *_basis(result), *map(bibliography.fill, account.steps)]
    paragraphs = [
        describe_series(model, cohort, bibliography),
        [*_factor_model(result.is_locked, bibliography), *steps],
        [*_replication(model), *_membership(result, threshold)],
        _inference(result, bibliography),
        *describe_extras(result, extras, bibliography),
    ]
    return Methods(
        [" ".join(sentences).strip() for sentences in paragraphs], bibliography.references()
    )


def methods_text(
    model: FunFMC,
    cohort: Cohort | None = None,
    threshold: float = _defaults.THRESHOLD,
    extras: Extras | None = None,
) -> str:
    """Give the methods paragraphs and their references as Markdown."""
    methods = write_methods(model, cohort, threshold, extras or Extras())
    entries = [f"- {work.entry} <{work.url}>" for work in methods.references]
    blocks = ["# Methods", *map(_escape, methods.paragraphs), "## References", "\n".join(entries)]
    return "\n\n".join(blocks) + "\n"


def _escape(text: str) -> str:
    """Keep users' names from being read as Markdown, HTML or mathematics."""
    return re.sub(r"[\\`*\[\]<>$&~]|\b_+|_+\b", _backslashes, " ".join(text.split()))


def _backslashes(match: re.Match[str]) -> str:
    return "".join(f"\\{character}" for character in match[0])


def _factor_model(is_locked: bool, bibliography: Bibliography) -> list[str]:
    return [
        f"Overlapping clusters were estimated with funfmc-neuro {__version__} under the "
        f"functional factor model of funFMC {bibliography.cite(works.FUNFMC)}, in which each "
        "parcel's series is a weighted sum of cluster time courses plus noise, and each cluster "
        "has at least two pure parcels that belong to no other.",
        "Series were centred across subjects, which removes the response that all of them share."
        if is_locked
        else "Each run was centred on itself, and the subjects' covariances were averaged.",
    ]


def _basis(result: Result) -> list[str]:
    if sum(result.run_lengths) == 1:
        return []
    if result.fit.n_basis >= max(result.run_lengths):
        return ["No basis expansion was applied to the series."]
    return [
        f"Each run was represented by {result.fit.n_basis} cubic B-splines, which "
        f"kept {result.fit.diagnostics['basis_share']:.0%} of the covariance between parcels."
    ]


def _replication(model: FunFMC) -> list[str]:
    scores = model.reproducibility_
    if np.isnan(scores).all():
        return ["There were too few subjects to assess reproducibility."]
    low, high = (f"{round_score(score):.2f}" for score in (scores.min(), scores.max()))
    found = f"was {low}" if low == high else f"ranged from {low} to {high}"
    result = result_of(model)
    summary = result.method.describe(result.fit).reproducibility
    together = ", keeping related subjects together" * (model.n_groups_ < model.n_subjects_)
    sentences = [
        "A cluster's reproducibility is the absolute cosine between its loadings in fits to two "
        f"halves of the subjects, as {summary}{together}, and {found}."
    ]
    if searched_for_k(model):
        sentences.append("It is slightly optimistic, since it also chose the number of clusters.")
    return sentences


def _membership(result: Result, threshold: float) -> list[str]:
    supported = (
        f", and its membership as supported where the {interval_name(_defaults.ALPHA)} lay wholly "
        "beyond that"
    )
    return [
        "A parcel was counted as a member of each cluster on which its absolute loading "
        f"exceeded {threshold:g}{supported * result.can_test}.",
        "Its effective number of clusters is the inverse of the sum of the squares of each "
        "cluster's share of its squared loadings.",
    ]


def _inference(result: Result, bibliography: Bibliography) -> list[str]:
    if not result.can_test:
        return ["There were too few independent subjects for standard errors."]
    basis = bibliography.fill(result.method.describe(result.fit).errors)
    if result.n_families < len(result.families):
        basis += f", with {result.n_families:,} groups of related subjects as the samples"
    scope = "include the search for" if result.fit.errors_include_search else "are conditional on"
    tested = listing(_tested(result))
    corrected = describe_correction(_defaults.ALPHA, _defaults.CORRECTION, bibliography)
    return [
        f"Standard errors came from {basis}, and {scope} the pure parcels.",
        f"{capitalised(tested)} were tested against zero with Student's t, {corrected} within "
        "each kind of test.",
        result.test_caveat,
    ]


def _tested(result: Result) -> list[str]:
    parcels = result.parcels.iloc[result.kept].dropna(subset="network")
    left, right = (set(parcels["network"][parcels["hemisphere"].isin([side])]) for side in "LR")
    return [
        "loadings",
        *["their means in each network and hemisphere"] * (len(parcels) > 0),
        *["the differences of those means between left and right"] * bool(left & right),
    ]
