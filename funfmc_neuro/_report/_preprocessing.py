"""The methods paragraph on how the series were made. It says only what the cohort records."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._cohort import Cohort, Provenance, people_of
from .._estimator import FunFMC
from .._wording import count, listing, were
from . import _references as works
from ._atlases import name_atlas
from ._references import Bibliography

# Regressors are described from the columns that were used, so the text cannot drift from them.
_FAMILIES = {
    r"(trans|rot)_[xyz](_derivative1)?(_power2)?": "motion parameter",
    r"(csf|white_matter)(_derivative1)?(_power2)?": "white matter and cerebrospinal fluid term",
    r"global_signal(_derivative1)?(_power2)?": "global signal term",
    r"[acw]_comp_cor_\d+": "anatomical CompCor component",
    r"t_comp_cor_\d+": "temporal CompCor component",
    r"cosine_?\d+": "cosine drift term",
    r"(?s)event:.*": "task regressor",
    r"column_\d+": "supplied regressor",
}
_VARY_BY_RUN = ("CompCor", "cosine", "task")
_SCALINGS = {
    "zscore": "Each parcel's series was z-scored within each run.",
    "psc": "Each parcel's series was converted to percent signal change within each run.",
}


def describe_series(model: FunFMC, cohort: Cohort | None, bibliography: Bibliography) -> list[str]:
    """Describe the data from the scanner's output to the estimator's input."""
    record = Provenance() if cohort is None else cohort.provenance
    sentences = [*_pipeline(record, bibliography), *_parcellation(model, record, bibliography)]
    if record.denoise_strategy:
        sentences += [*_filtering(record), _regression(record, bibliography)]
    if cohort is not None:
        sentences += _censoring(cohort)
        if record.standardize in _SCALINGS:
            sentences.append(_SCALINGS[record.standardize])
        sentences += _timing(cohort)
        sentences += _exclusions(cohort)
    n_parcels = int((~np.isnan(model.loadings_[:, 0])).sum())
    subjects, times = count(model.n_subjects_, "subject"), count(model.n_times_, "time point")
    if cohort is not None:
        runs = cohort.runs
        if cohort.split_sessions:
            people = count(len(set(people_of(cohort))), "subject")
            subjects = f"{count(len(cohort), 'session')} of {people}"
        if cohort.timing == "free":
            times = f"{count(len(runs), 'run')} of {_span(runs['length'])} time points"
        if runs["t_r"].notna().any():
            times += f" (TR = {_span(runs['t_r'])} s)"
    return [
        *sentences,
        f"The analysis included {subjects}, {count(n_parcels, 'parcel')} and {times}.",
    ]


def _span(values: pd.Series) -> str:
    return " to ".join(f"{value:g}" for value in sorted({values.min(), values.max()}))


def _timing(cohort: Cohort) -> Iterator[str]:
    if cohort.split_sessions:
        yield "Each subject's sessions were kept apart, and counted as related observations."
    if cohort.timing == "free":
        yield "Runs were kept whole, with no common time axis."
    elif len(cohort.run_lengths) > 1:
        owner = "session" if cohort.split_sessions else "subject"
        yield f"Each {owner}'s {len(cohort.run_lengths)} runs were joined in time."


def _pipeline(record: Provenance, bibliography: Bibliography) -> Iterator[str]:
    source = record.source
    tool = f"{source} {record.source_version}".strip()
    task = f" from the task “{record.task}”" if record.task else ""
    if source.lower() == "fmriprep":
        cited = bibliography.cite(works.FMRIPREP)
        yield f"Functional images{task} were preprocessed with {tool} {cited}."
    elif source.lower() in ("xcp-d", "xcp_d"):
        yield f"Parcel series{task} were made with {tool} {bibliography.cite(works.XCP_D)}."
    elif source and record.denoise_strategy:
        yield f"Functional images{task} came from {tool}."
    else:
        yield "[Describe here how the images were preprocessed, which the input does not record.]"


def _parcellation(model: FunFMC, record: Provenance, bibliography: Bibliography) -> Iterator[str]:
    atlas = model.atlas_
    if atlas is None:
        return
    name = name_atlas(atlas, bibliography)
    if not record.atlas_source:
        yield f"The series are those of {name}."
        return
    space = record.space
    yield f"Signals in {space} space were averaged within {name}."
    if record.atlas_source == "templateflow":
        yield f"The atlas volume came from TemplateFlow {bibliography.cite(works.TEMPLATEFLOW)}."
    elif record.atlas_source == "bundled" and space.startswith("MNI"):
        yield "The atlas volume was the one that comes with funfmc-neuro, and not TemplateFlow's."
    if record.min_coverage:
        yield f"A parcel covered by less than {100 * record.min_coverage:g}% counted as missing."


def _filtering(record: Provenance) -> Iterator[str]:
    cutoffs = {"high": record.high_pass, "low": record.low_pass}
    cuts = [f"{kind}-pass at {hertz:g} Hz" for kind, hertz in cutoffs.items() if hertz]
    if cuts:
        what = "Series and confounds" if record.confounds else "Series"
        yield f"{what} were filtered with a zero-phase Butterworth filter ({listing(cuts)})."


def _regression(record: Provenance, bibliography: Bibliography) -> str:
    others, terms = list(record.confounds), []
    if not others:
        return "funfmc-neuro regressed out no confounds."
    for pattern, noun in _FAMILIES.items():
        found = [name for name in others if re.fullmatch(pattern, name)]
        others = [name for name in others if name not in found]
        if not found:
            continue
        varies = len(found) > 1 and any(word in noun for word in _VARY_BY_RUN)
        term = "up to " * varies + count(len(found), noun)
        if any(re.search("_derivative1|_power2", name) for name in found):
            term += " (counting expansions)"
        if noun == "task regressor":
            term += " (each trial type convolved with Glover's haemodynamic response, by nilearn)"
        terms.append(f"{term} {bibliography.cite(works.COMPCOR)}" if "CompCor" in noun else term)
    return (
        f"Confounds were regressed from each run's parcel series (strategy "
        f"“{record.denoise_strategy}”): {listing(terms + others)}."
    )


def _censoring(cohort: Cohort) -> Iterator[str]:
    record, rules = cohort.provenance, []
    censored = "n_censored" in cohort.quality and cohort.quality["n_censored"].sum() > 0
    has_table = any(not name.startswith("event:") for name in record.confounds)
    if record.dummy_scans:
        rules.append(f"the first {count(record.dummy_scans, 'volume')} of each run")
    elif censored and has_table and record.dummy_scans is None:
        rules.append("any volumes marked as non-steady-state")
    if record.fd_thresh:
        rules.append(f"volumes with a framewise displacement above {record.fd_thresh:g} mm")
    if record.denoise_strategy == "scrubbing":
        rules.append("volumes with a standardised DVARS above 1.5")
        rules.append("stretches of fewer than five volumes between those")
    if any("blank or wildly out of range" in note for note in record.notes):
        rules.append("volumes that were blank or wildly out of range")
    if rules:
        yield f"Censoring applied to {listing(rules)}."
    if censored:
        share = cohort.quality["n_censored"].sum() / cohort.quality["n_volumes"].sum()
        fate = "kept their place in time, and took the mean of the subjects observed then"
        fate = "were left out" if cohort.timing == "free" else fate
        yield f"Censored volumes ({100 * share:.2g}% of all) {fate}."


def _exclusions(cohort: Cohort) -> Iterator[str]:
    totals = cohort.exclusions.groupby("kind")["name"].nunique()
    for kind, fate in [("subject", "excluded"), ("run", "left out"), ("parcel", "dropped")]:
        if kind in totals:
            yield f"In all, {were(totals[kind], kind)} {fate} [see the exclusions table for why]."
    if "volumes" in totals:
        yield "Runs of unequal length were cropped at the end to the shortest."
