"""The methods paragraphs on the analyses that followed the fit."""

from collections.abc import Iterator

import pandas as pd

from .._engine import N_FLIPS, Correction
from .._estimator import Regression, Result, SharedResponse, people_behind
from .._wording import count, listing
from . import _references as works
from ._references import Bibliography
from ._study import Extras
from ._wording import interval_name

_CORRECTIONS = {
    "fdr_bh": "at a false discovery rate of {rate} {BENJAMINI_HOCHBERG}",
    "fdr_by": "at a false discovery rate of {rate} under any dependence {BENJAMINI_YEKUTIELI}",
    "max_z": "at a family-wise error rate of {rate}, from the largest statistic",
    "fdp": "at an estimated false discovery proportion of {rate} {FDP}",
    "none": "at an uncorrected level of {rate}",
}


def describe_correction(
    alpha: float | None, correction: Correction | None, bibliography: Bibliography
) -> str:
    """Write "at a false discovery rate of 5% (…)"."""
    if alpha is None or correction is None:
        return "[state the level and the correction, which the table does not record]"
    return bibliography.fill(_CORRECTIONS[correction].replace("{rate}", f"{100 * alpha:g}%"))


def describe_extras(
    result: Result, extras: Extras, bibliography: Bibliography
) -> Iterator[list[str]]:
    """Give a paragraph's sentences for each analysis that was run."""
    if extras.bootstrap is not None and len(extras.bootstrap):
        yield _bootstrap(result, extras.bootstrap, bibliography)
    if extras.comparison is not None and len(extras.comparison):
        yield _comparison(extras.comparison, bibliography)
    if extras.regressions or extras.subject_table is not None:
        yield [
            "Each subject's own loadings, cluster amplitudes and correlations between clusters "
            "were estimated from that subject's covariance between parcels, given the group's "
            "loadings and leaving out each parcel's own variance."
        ]
    if extras.regressions:
        yield [
            *(_formula(regression, bibliography) for regression in extras.regressions),
            "Each term was adjusted for the others, by least squares with standard errors that "
            "are robust to unequal variances and to dependence within a subject or family, and "
            f"Satterthwaite's degrees of freedom {bibliography.cite(works.BELL_MCCAFFREY)}.",
            "Its relation to all loadings, and to each cluster's, was tested by the mean squared "
            f"z, against {N_FLIPS} random flips of the signs of the scores "
            f"{bibliography.cite(works.SIGN_FLIPS)}.",
        ]
    if extras.shared_response is not None:
        yield _shared_response(extras.shared_response, bibliography)


def describe_groups(comparison: pd.DataFrame) -> tuple[str, str]:
    """Write "“old” (n = 14)" for each of the two groups."""
    row = comparison.iloc[0]
    first, second = (
        f"“{row[side]}”" + (f" (n = {row[f'n_{side}']:,})" if f"n_{side}" in row else "")
        for side in ("first", "second")
    )
    return first, second


def describe_sample(regression: Regression) -> str:
    """Write "120 subjects (sex: 58 F and 62 M)", counting sessions where people have several."""
    terms = regression.omnibus["term"][regression.omnibus["p"].notna()]
    behind = [people_behind(regression, term) for term in terms]
    n_rows = len(regression.subjects)
    n_people = len(set(behind[0].people)) if behind else n_rows
    factors = {
        name: listing([f"{n:,} {level}" for level, n in values.value_counts(sort=False).items()])
        for own in behind
        for name, values in own.variables.select_dtypes("category").items()
    }
    sample = count(n_people, "subject")
    sample = sample if n_people == n_rows else f"{count(n_rows, 'session')} of {sample}"
    if (n_families := regression.omnibus["n_families"].iloc[0]) < n_people:
        sample += f" in {n_families:,} families"
    sizes = "; ".join(f"{name}: {levels}" for name, levels in factors.items())
    return f"{sample} ({sizes})" if sizes else sample


def _formula(regression: Regression, bibliography: Bibliography) -> str:
    corrected = describe_correction(regression.alpha, regression.correction, bibliography)
    means = ", with each network's mean loading," * (len(regression.networks) > 0)
    return (
        f"These{means} were regressed on “{regression.formula}” in {describe_sample(regression)}, "
        f"and tested {corrected} within each term and kind of test."
    )


def _bootstrap(result: Result, table: pd.DataFrame, bibliography: Bibliography) -> list[str]:
    units = (
        "Subjects" if result.n_families == len(result.families) else "Groups of related subjects"
    )
    n_resamples = table.attrs.get("n_resamples", table["n_resamples"].max())
    return [
        f"{units} were also resampled with replacement {count(n_resamples, 'time')} "
        f"{bibliography.cite(works.BOOTSTRAP)}, with one new search for pure parcels in each "
        "resample.",
        "The refits were aligned with the clusters in order and sign, and their percentiles gave "
        f"each loading's bootstrap {interval_name(table.attrs.get('alpha'))}.",
    ]


def _comparison(table: pd.DataFrame, bibliography: Bibliography) -> list[str]:
    first, second = describe_groups(table)
    corrected = describe_correction(
        table.attrs.get("alpha"), table.attrs.get("correction"), bibliography
    )
    return [
        f"Loadings were compared between the groups {first} and {second}.",
        "Each group was centred and solved on its own, with the pure parcels of the pooled fit.",
        "Differences were tested with Student's t and Welch's degrees of freedom "
        f"{bibliography.cite(works.WELCH)}, {corrected}.",
    ]


def _shared_response(shared: SharedResponse, bibliography: Bibliography) -> list[str]:
    corrected = describe_correction(
        shared.isc.attrs.get("alpha"), shared.isc.attrs.get("correction"), bibliography
    )
    return [
        "Each subject's cluster time courses were standardised within each run, and averaged over "
        "subjects to give the shared response.",
        f"A cluster's intersubject correlation {bibliography.cite(works.ISC)} is the mean over all "
        "pairs of unrelated subjects.",
        f"It was tested against zero with a jackknife standard error, {corrected}.",
    ]
