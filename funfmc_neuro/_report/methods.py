"""The methods paragraphs, written from the settings of one analysis."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .. import _defaults
from .._atlas.atlas import Atlas
from .._atlas.description import origins
from .._atlas.naming import capitalised
from .._cohort.cohort import Cohort, Headcount
from .._cohort.provenance import Provenance
from .._engine.checks import round_score
from .._engine.least_squares import N_FLIPS
from .._engine.method import Account
from .._model.estimator import FunFMC, result_of
from .._model.regression import Regression
from .._model.result import Result
from .._model.shared_response import SharedResponse
from .._support.files import without_folders
from .._support.wording import count, join_words, some, were
from .._version import __version__
from .blocks import interval_name
from .references import cited_in, with_citations
from .study import LaterAnalyses, accepted_checks

# Regressors are described from the columns that were used, so the text cannot drift from them.
# Each pattern has its noun, whether the number may differ between runs, and what follows the noun.
_EXPANDED = "(_derivative1)?(_power2)?"
_REGRESSORS = {
    f"(trans|rot)_[xyz]{_EXPANDED}": ("motion parameter", False, ""),
    f"(csf|white_matter){_EXPANDED}": ("white matter and cerebrospinal fluid term", False, ""),
    f"global_signal{_EXPANDED}": ("global signal term", False, ""),
    r"[acw]_comp_cor_\d+": ("anatomical CompCor component", True, " {COMPCOR}"),
    r"t_comp_cor_\d+": ("temporal CompCor component", True, " {COMPCOR}"),
    r"cosine_?\d+": ("cosine drift term", True, ""),
    r"(?s)event:.*": (
        "task regressor",
        True,
        " (each trial type convolved with Glover's haemodynamic response, by nilearn)",
    ),
    r"column_\d+": ("supplied regressor", False, ""),
}
_SCALINGS = {
    "zscore": "Each parcel's series was z-scored within each run.",
    "psc": "Each parcel's series was converted to percent signal change within each run.",
}

_CORRECTIONS = {
    "fdr_bh": "at a false discovery rate of {rate} {BENJAMINI_HOCHBERG}",
    "fdr_by": "at a false discovery rate of {rate} under any dependence {BENJAMINI_YEKUTIELI}",
    "max_z": "at a family-wise error rate of {rate}, from the largest statistic",
    "fdp": "at an estimated false discovery proportion of {rate} {FDP}",
    "none": "at an uncorrected level of {rate}",
}


def write_methods(
    model: FunFMC, cohort: Cohort | None, threshold: float, extras: LaterAnalyses
) -> list[str]:
    """Describe the series, the fit, its uncertainty, and each analysis that followed."""
    result = result_of(model)
    account = result.method.describe(result.fit)
    steps = [f"We used {account.name}.", *_basis(result), *account.steps]
    sentences = [
        _series(model, cohort),
        [*_factor_model(result), *steps],
        [*_reproducibility(result, account), *_membership(result, threshold)],
        _inference(result, account),
        *_later_analyses(result, extras),
    ]
    return [with_citations(without_folders(" ".join(filter(None, own)))) for own in sentences]


def methods_text(
    model: FunFMC,
    cohort: Cohort | None = None,
    threshold: float = _defaults.THRESHOLD,
    extras: LaterAnalyses | None = None,
) -> str:
    """Give the methods paragraphs and their references as Markdown."""
    methods = write_methods(model, cohort, threshold, extras or LaterAnalyses())
    entries = [f"- {work.entry} <{work.url}>" for work in cited_in(methods)]
    blocks = ["# Methods", *map(_escape, methods), "## References", "\n".join(entries)]
    return "\n\n".join(blocks) + "\n"


def _escape(text: str) -> str:
    """Keep users' names from being read as Markdown, HTML or mathematics."""
    special = r"[\\`*\[\]<>$&~]|\b_+|_+\b"
    return re.sub(special, lambda run: "\\" + "\\".join(run[0]), " ".join(text.split()))


# How the series were made. It says only what the cohort records.


def _series(model: FunFMC, cohort: Cohort | None) -> list[str]:
    """Describe the data from the scanner's output to the estimator's input."""
    result, record = result_of(model), Provenance() if cohort is None else cohort.provenance
    sentences = [*_pipeline(record), *_parcellation(model, record)]
    if record.denoise_strategy:
        sentences += [*_filtering(record), _regression(record)]
    if cohort is not None:
        sentences += _censoring(cohort)
        if record.standardize in _SCALINGS:
            sentences.append(_SCALINGS[record.standardize])
        sentences += _timing(cohort)
        sentences += _exclusions(cohort)
    n_parcels = int((~np.isnan(model.loadings_[:, 0])).sum())
    times = count(model.n_times_, "time point")
    if cohort is not None:
        runs = cohort.runs
        if cohort.timing == "free":
            times = f"{count(len(runs), 'run')} of {_span(runs['length'])} time points"
        if runs["t_r"].notna().any():
            times += f" (TR = {_span(runs['t_r'])} s)"
    return [
        *sentences,
        f"The analysis included {result.headcount}, {count(n_parcels, 'parcel')} and {times}.",
        f"These checks of the input objected, and were overruled: {checks} [say why]."
        if (checks := ", ".join(accepted_checks(result, cohort)))
        else "",
    ]


def _span(values: pd.Series) -> str:
    return " to ".join(f"{value:g}" for value in sorted({values.min(), values.max()}))


def _timing(cohort: Cohort) -> Iterator[str]:
    if cohort.split_sessions:
        yield "Sessions were analysed apart, with each person's sessions counting as one sample."
    if cohort.timing == "free":
        yield "Runs were kept whole, with no common time axis."
    elif len(cohort.run_lengths) > 1:
        owner = "session" if cohort.split_sessions else "subject"
        yield f"Each {owner}'s {len(cohort.run_lengths)} runs were joined in time."


def _pipeline(record: Provenance) -> Iterator[str]:
    source = record.source
    tool = f"{source} {record.source_version}".strip()
    task = f" from the task “{record.task}”" if record.task else ""
    if source.lower() == "fmriprep":
        yield f"Functional images{task} were preprocessed with {tool} {{FMRIPREP}}."
    elif source.lower() in ("xcp-d", "xcp_d"):
        what = "Denoised images" if record.is_extracted else "Parcel series"
        yield f"{what}{task} were made with {tool} {{XCP_D}}."
    elif source and record.denoise_strategy:
        yield f"Functional images{task} came from {tool}."
    else:
        yield "[Describe here how the images were preprocessed, which the input does not record.]"
    if "AROMA" in (record.get("denoised_images") or ""):
        yield "The images had been denoised by ICA-AROMA."


def _parcellation(model: FunFMC, record: Provenance) -> Iterator[str]:
    atlas = model.atlas_
    if atlas is None:
        return
    name = _name_atlas(atlas)
    if not record.atlas_source:
        yield f"The series are those of {name}."
    else:
        yield f"Signals in {record.space} space were averaged by funfmc-neuro within {name}."
    if "derived" in atlas.parcels:
        yield (
            "Where the atlas gave none, its parcels' sides, regions and networks were derived from "
            "their overlap with the Schaefer atlas {SCHAEFER}, its seven networks {YEO} and the "
            "subcortical structures {ASEG}."
        )
    if record.atlas_source == "templateflow":
        yield "The atlas volume came from TemplateFlow {TEMPLATEFLOW}."
    elif record.atlas_source == "bundled" and record.space.startswith("MNI"):
        yield "The atlas volume was the one that comes with funfmc-neuro, and not TemplateFlow's."
    if record.min_coverage:
        yield f"A parcel covered by less than {100 * record.min_coverage:g}% counted as missing."


def _name_atlas(atlas: Atlas) -> str:
    """Write "the 200 parcels of …". A user's atlas cites what its parcels' names reveal."""
    cortex, subcortex = origins(atlas)
    parts = []
    if cortex:
        networks = f"assigned to {cortex.networks} networks {{YEO}}"
        parts.append(f"the {cortex.scale} parcels of the Schaefer atlas {{SCHAEFER}}, {networks}")
    if subcortex == "aseg":
        parts.append(
            "the 19 subcortical and cerebellar structures {ASEG} of the "
            "Human Connectome Project's grayordinates {HCP_PIPELINES}"
        )
    elif subcortex:
        parts.append(f"scale {subcortex[-1]} of the Melbourne Subcortex Atlas {{TIAN}}")
    known = ", and ".join(parts)
    if atlas.is_bundled:
        return known
    own = f"the {len(atlas.parcels)} parcels of the atlas “{atlas.name}”"
    return f"{own}, which includes {known}" if known else own


def _filtering(record: Provenance) -> Iterator[str]:
    cutoffs = {"high": record.high_pass, "low": record.low_pass}
    cuts = [f"{kind}-pass at {hertz:g} Hz" for kind, hertz in cutoffs.items() if hertz]
    if cuts:
        what = "Series and confounds" if record.confounds else "Series"
        yield f"{what} were filtered with a zero-phase Butterworth filter ({join_words(cuts)})."


def _regression(record: Provenance) -> str:
    others, terms = list(record.confounds), []
    if not others:
        return "funfmc-neuro regressed out no confounds."
    for pattern, (noun, varies, detail) in _REGRESSORS.items():
        found = [name for name in others if re.fullmatch(pattern, name)]
        others = [name for name in others if name not in found]
        if not found:
            continue
        term = count(len(found), noun)
        if varies and len(found) > 1:
            term = f"up to {term}"
        if any(re.search("_derivative1|_power2", name) for name in found):
            term += " (counting expansions)"
        terms.append(term + detail)
    return (
        f"Confounds were regressed from each run's parcel series (strategy "
        f"“{record.denoise_strategy}”): {join_words(terms + others)}."
    )


def _censoring(cohort: Cohort) -> Iterator[str]:
    record, rules = cohort.provenance, []
    censored = "n_censored" in cohort.quality and cohort.quality["n_censored"].sum() > 0
    has_table = any(not name.startswith("event:") for name in record.confounds)
    if record.dummy_scans:
        rules.append(f"the first {count(record.dummy_scans, 'volume')} of each run")
    if censored and record.is_extracted and (has_table or record.source.lower() == "fmriprep"):
        rules.append("any volumes marked as non-steady-state")
    if record.fd_thresh:
        rules.append(f"volumes with a framewise displacement above {record.fd_thresh:g} mm")
    if record.denoise_strategy == "scrubbing":
        rules.append("volumes with a standardised DVARS above 1.5")
        rules.append("stretches of fewer than five volumes between those")
    # Every run that is extracted is screened for these. Other series record when they had any.
    anomalies = [anomaly["check"] for anomaly in record.get("anomalies", ())]
    if censored and (record.is_extracted or "bad_volumes" in anomalies):
        rules.append("any volumes that were blank or wildly out of range")
    if rules:
        yield f"Censoring applied to {join_words(rules)}."
    if censored:
        share = cohort.quality["n_censored"].sum() / cohort.quality["n_volumes"].sum()
        fate = "kept their place in time, and took the mean of the subjects observed then"
        fate = "were left out" if cohort.timing == "free" else fate
        yield f"Censored volumes ({100 * share:.2g}% of all) {fate}."


def _exclusions(cohort: Cohort) -> Iterator[str]:
    totals = cohort.exclusions.groupby("kind")["name"].nunique()
    if condition := cohort.provenance.get("where"):
        yield f"Only people who met the condition “{condition}” were kept."
    if who := describe_excluded(cohort):
        yield f"Exclusions came to {who} [see the exclusions table for why]."
    for kind, fate in [("run", "left out"), ("parcel", "dropped")]:
        if kind in totals:
            yield f"In all, {were(totals[kind], kind)} {fate} [see the exclusions table for why]."
    if "volumes" in totals:
        yield "Runs of unequal length were cropped at the end to the shortest."


def describe_excluded(cohort: Cohort) -> str:
    """Write "3 people" or "3 sessions of 2 people", or nothing."""
    rows = sorted(set(cohort.exclusions.query("kind == 'subject'")["name"]))
    people = Headcount(*[Headcount.of(rows).n_people] * 2)
    whose = f"{count(len(rows), 'session')} of {people}" if cohort.split_sessions else str(people)
    return whose if rows else ""


# The fit and its uncertainty.


def _factor_model(result: Result) -> list[str]:
    centring = "Each run was centred on itself, and the subjects' covariances were averaged."
    if result.options["signal"] == "shared":
        centring = ""  # The method says what it fitted.
    elif result.is_locked:
        centring = (
            "Series were centred across subjects, which removes the response that all of them "
            "share."
        )
    return [
        f"Overlapping clusters were estimated with funfmc-neuro {__version__} under the "
        "functional factor model of funFMC {FUNFMC}, in which each "
        "parcel's series is a weighted sum of cluster time courses plus noise, and each cluster "
        "has at least two pure parcels that belong to no other.",
        centring,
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


def _reproducibility(result: Result, account: Account) -> Iterator[str]:
    scores = result.fit.reproducibility
    if np.isnan(scores).all():
        yield "There were too few subjects to assess reproducibility."
        return
    low, high = (f"{round_score(score):.2f}" for score in (scores.min(), scores.max()))
    found = f"was {low}" if low == high else f"ranged from {low} to {high}"
    summary = account.reproducibility
    if samples := _samples(result):
        summary += f", keeping {samples} together"
    yield (
        "A cluster's reproducibility is the absolute cosine between its loadings in fits to two "
        f"halves of the subjects, as {summary}, and {found}."
    )
    if result.chose_k and not result.method_that_ran.keeps_tentative:
        yield "It is slightly optimistic, since it also chose the number of clusters."


def _samples(result: Result) -> str:
    """Name the independent samples, unless they are single rows."""
    if result.n_families < result.headcount.n_people:
        return "families"
    return "each person's sessions" if result.n_families < len(result.families) else ""


def _membership(result: Result, threshold: float) -> list[str]:
    supported = (
        f", and its membership as supported where the {interval_name(_defaults.ALPHA)} lay wholly "
        "beyond that"
    )
    return [
        "A parcel was counted as a member of each cluster on which its absolute loading "
        f"exceeded {threshold:g}{supported if result.can_test else ''}.",
        "Its effective number of clusters is the inverse of the sum of the squares of each "
        "cluster's share of its squared loadings.",
    ]


def _inference(result: Result, account: Account) -> list[str]:
    if not result.can_test:
        return ["There were too few independent subjects for standard errors."]
    basis = account.errors
    if samples := _samples(result):
        units = samples if samples == "families" else "people"
        basis += f", with the {result.n_families:,} {units} as the samples"
    scope = "include the search for" if result.fit.errors_include_search else "are conditional on"
    tested = join_words(_tested(result))
    corrected = _correction({"alpha": _defaults.ALPHA, "correction": _defaults.CORRECTION})
    return [
        f"Standard errors came from {basis}, and {scope} the pure parcels.",
        f"{capitalised(tested)} were tested against zero with Student's t, {corrected} within "
        "each kind of test.",
        result.test_caveat,
    ]


def _tested(result: Result) -> list[str]:
    parcels = result.parcels.iloc[result.kept].dropna(subset="network")
    left, right = (set(parcels["network"][parcels["hemisphere"].isin([side])]) for side in "LR")
    tested = ["loadings"]
    if len(parcels):
        tested.append("their means in each network and hemisphere")
    if left & right:
        tested.append("the differences of those means between left and right")
    return tested


def _correction(options: Mapping[Any, Any]) -> str:
    """Write "at a false discovery rate of 5% (…)"."""
    alpha, correction = options.get("alpha"), options.get("correction")
    if alpha is None or correction is None:
        return "[state the level and the correction, which the table does not record]"
    return _CORRECTIONS[correction].replace("{rate}", f"{100 * alpha:g}%")


# The analyses that followed the fit.


def _later_analyses(result: Result, extras: LaterAnalyses) -> Iterator[list[str]]:
    """Give a paragraph's sentences for each analysis that was run."""
    if extras.bootstrap is not None and len(extras.bootstrap):
        yield _bootstrap(result, extras.bootstrap)
    comparison = extras.comparison
    if extras.regressions or comparison is not None or extras.subject_table is not None:
        yield [
            "To estimate each person's own loadings, each run was z-scored, and their correlation "
            "matrix was rescaled until each parcel shared as much variance with the others as in "
            "the group.",
            "Their loadings, and the correlations between their clusters, were fitted off its "
            "diagonal, and any change that a scaling of the parcels could explain was removed, so "
            "that neither a parcel's gain nor its independent noise affects them.",
            "For display only, the loadings were shrunk toward the group's by the share of their "
            "departure that the two halves of the scan did not share."
            if extras.best_loadings
            else "",
        ]
    if comparison is not None and len(comparison):
        yield [
            f"These loadings were compared between the groups {describe_groups(comparison)}, by "
            "regression on the group with robust standard errors {BELL_MCCAFFREY}, "
            f"{_correction(comparison.attrs)}."
        ]
    if extras.regressions:
        yield [
            *(sentence for own in extras.regressions for sentence in _formula(own)),
            "Each term was adjusted for the others, by least squares with standard errors that "
            "are robust to unequal variances and to dependence within a person or family, and "
            "Satterthwaite's degrees of freedom {BELL_MCCAFFREY}.",
            "Its relation to all loadings, and to each cluster's, was tested by the mean squared "
            f"z, against {N_FLIPS} random flips of the signs of the scores {{SIGN_FLIPS}}.",
        ]
    if extras.shared_response is not None:
        yield _shared_response(extras.shared_response)
    if extras.event_responses is not None:
        yield _events(extras.event_responses)
    if extras.dense_maps is not None:
        yield [
            "For dense maps, each voxel or vertex was denoised and scaled as the parcels were.",
            "Its loadings are its covariance with the cluster time courses, times the inverse of "
            "their noise-corrected covariance, pooled over people.",
            "Its own parcel was left out of those courses.",
            ""
            if extras.dense_maps.z is None
            else "Its z, from the spread between families, left out the adjoining parcels too.",
        ]


def describe_groups(comparison: pd.DataFrame) -> str:
    """Write "“old” (n = 14) and “young” (n = 12)"."""
    row = comparison.iloc[0]
    return " and ".join(
        f"“{row[side]}”" + (f" (n = {row[f'n_{side}']:,})" if f"n_{side}" in row else "")
        for side in ("first", "second")
    )


def describe_sample(regression: Regression) -> str:
    """Write "120 people", with their sessions and families where those differ."""
    headcount = Headcount.of(regression.subjects)
    n_families = regression.omnibus["n_families"].iloc[0]
    return str(headcount) + (f", from {n_families:,} families" if n_families < headcount[0] else "")


def _formula(regression: Regression) -> Iterator[str]:
    design, corrected = regression.design, _correction(vars(regression))
    means = ", with each network's mean loading," if len(regression.networks) else ""
    factors = [f"{own.name}: {own.summary}" for own in design.descriptions if own.kind == "factor"]
    sizes = f" ({'; '.join(factors)})" if factors else ""
    yield (
        f"These{means} were regressed on “{regression.formula}” in {describe_sample(regression)}"
        f"{sizes}, and tested {corrected} within each term and kind of test."
    )
    if len(regression.synchrony):
        yield "So was each person's correlation with other people's time course of each cluster."
    if any(len(design.columns_of(term)) > 1 for term in design.terms):
        yield (
            "Beside an interaction, a main effect is averaged over the other factor's levels, and "
            "taken at the mean of a number."
        )
    if design.within:
        terms = join_words([f"“{term}”" for term in design.within])
        yield f"For {terms}, each person's mean was a covariate, giving the change within people."
    for name, expression in regression.contrasts.items():
        yield f"The contrast “{name}” was {expression}."
    if len(regression.confounders):
        columns = join_words(
            [f"“{own}”" for own in regression.confounders["adjusted_for"].unique()]
        )
        yield f"Terms that went with {columns} were also tested with that added, where possible."
    if len(resolutions := regression.robustness["n_clusters"].unique()) > 1:
        yield f"The test of all loadings was made with {join_words(list(resolutions))} clusters."


def _bootstrap(result: Result, table: pd.DataFrame) -> list[str]:
    units = "Families" if _samples(result) == "families" else "People"
    n_resamples = table.attrs.get("n_resamples", table["n_resamples"].max())
    return [
        f"{units} were also resampled with replacement {count(n_resamples, 'time')} "
        "{BOOTSTRAP}, with one new search for pure parcels in each resample.",
        "The refits were aligned with the clusters in order and sign, and their percentiles gave "
        f"each loading's bootstrap {interval_name(table.attrs.get('alpha'))}.",
    ]


def _events(table: pd.DataFrame) -> list[str]:
    names = some([f"“{event}”" for event in table["event"].unique()], 10)
    convolved = "convolved with Glover's response, and " if table.attrs.get("convolved") else ""
    return [
        f"The regressors for {names} were {convolved}fitted together to each person's standardised "
        "cluster time courses.",
        "Intervals are over people, for this stimulus. Each regressor was tested against its "
        f"circular shifts in time, on the mean response, {_correction(table.attrs)}.",
    ]


def _shared_response(shared: SharedResponse) -> list[str]:
    return [
        "Each subject's cluster time courses were standardised within each run, and averaged over "
        "subjects to give the shared response.",
        "A cluster's intersubject correlation {ISC} is the mean over all "
        "pairs of unrelated people.",
        "So is each parcel's, and that between different clusters.",
        f"Each was tested with a jackknife standard error, {_correction(shared.isc.attrs)}.",
    ]
