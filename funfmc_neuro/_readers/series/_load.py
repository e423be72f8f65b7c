"""From series files to a cohort."""

import math
from collections import Counter
from functools import partial
from typing import Any

import pandas as pd

from ..._atlas import Atlas, AtlasLike, Schaefer, load_atlas
from ..._cohort import Cohort, RunSeries, Standardize, build_cohort
from ..._errors import InputError
from ..bids import File, Labels, Selection
from ._arrays import array_offers
from ._choose import DEFAULT_NETWORKS, passed_over, select_subjects, without_series
from ._columns import Aligner, Parcels, parcels_from, remark_on
from ._find import (
    ARRAY_EXTENSIONS,
    Source,
    common_path,
    find_files,
    is_derivative,
    name_subjects,
    owners,
    warn_of_repeated_people,
)
from ._offer import Offer
from ._pipelines import pipeline_offers
from ._text import read_text_run
from ._xcpd import warn_of_dummy_scans


def load_timeseries(
    source: Source,
    *,
    atlas: AtlasLike | None = None,
    standardize: Standardize = "zscore",
    t_r: float | None = None,
    participants: Labels = None,
    sessions: Labels = None,
    task: str | None = None,
    runs: Labels = None,
    min_retained: float = 0.5,
    max_missing: float = 0.05,
) -> Cohort:
    """Load parcel series that are already extracted.

    Parameters
    ----------
    source : path or list of paths
        An npz, npy or mat file of shape (n_subjects, n_times, n_parcels); array or text files of
        shape (n_times, n_parcels), one for each run; a folder of those; or the output folder of
        XCP-D, giga_connectome or funfmc-neuro. In npz and mat files the series are named
        ``timeseries``, and ``labels``, ``subjects`` and ``t_r`` may stand beside them.
    atlas : str, path or Atlas, optional
        The atlas, as for `load_atlas`. Named columns are put in its order, and unnamed ones must
        be in it already. By default a Schaefer atlas is recognised from the names.
    standardize : {"zscore", "psc", "none"}, default="zscore"
        How each parcel of each run is scaled over time. ``"psc"`` is percent signal change.
    t_r : float, optional
        Repetition time in seconds, for files that do not state it.
    participants, sessions, task, runs : str or list of str, optional
        What to keep, by the labels in the files' names, with or without a prefix like ``sub-``.
    min_retained : float, default=0.5
        The share of volumes that a subject must keep after censoring.
    max_missing : float, default=0.05
        The share of subjects in which a parcel may be missing. Past it the parcel is dropped, and
        up to it those subjects are excluded.

    Returns
    -------
    Cohort
        Subjects are in the order of the files, and of the array within a file.
    """
    atlas = None if atlas is None else load_atlas(atlas)
    selection = Selection(task=task, participants=participants, sessions=sessions, runs=runs)
    files = find_files(source)
    reasons = passed_over(files, selection, atlas)
    chosen = [file for file in files if file.path not in reasons]
    offers, provenance = _offers(chosen, atlas, is_alone=len(files) == 1)
    if not name_subjects(files) and participants is not None:
        offers = select_subjects(offers, selection, common_path(files))

    warn_of_repeated_people(offer.subject for offer in offers)

    first = offers[0].read()
    parcels = Parcels.of(atlas) if atlas else parcels_from(first.names, first.values.shape[1])
    is_pipeline = is_derivative(chosen[0])
    is_cached = "standardize" in provenance
    if atlas is None and is_pipeline and not is_cached and isinstance(parcels.atlas, Schaefer):
        parcels = Parcels.of(Schaefer(parcels.atlas.scale, DEFAULT_NETWORKS))
    aligner = Aligner(parcels)
    notes = remark_on(offers[0].source, first.names, aligner, is_expected=is_pipeline)
    provenance["notes"] = [*provenance.get("notes", []), *notes]

    # Cached series are scaled already, and keep that record unless they are scaled anew.
    if standardize in ("none", provenance.get("standardize")):
        standardize = "none"
    else:
        provenance.pop("standardize", None)
    cohort = build_cohort(
        [_run_series(offer, aligner, t_r) for offer in offers],
        labels=parcels.labels,
        atlas=parcels.atlas,
        standardize=standardize,
        min_retained=min_retained,
        max_missing=max_missing,
        exclusions=without_series(files, chosen, selection),
        provenance=provenance,
    )
    if (cohort.exclusions["kind"] == "volumes").any():
        warn_of_dummy_scans(provenance)
    return cohort


def list_series(
    source: Source, *, atlas: AtlasLike | None = None, **selection: Any
) -> pd.DataFrame:
    """List the files that `load_timeseries` would use, and why not the rest, from names alone."""
    files = find_files(source)
    reasons = passed_over(
        files, Selection(**selection), None if atlas is None else load_atlas(atlas)
    )
    return pd.DataFrame(
        {
            "subject": subject,
            "session": entities.get("ses"),
            **{key: entities.get(key) for key in ("task", "run", "space")},
            "path": path,
            "used": path not in reasons,
            "reason": reasons.get(path, ""),
        }
        for (path, entities), (subject, _) in zip(files, owners(files), strict=True)
    )


def _offers(
    files: list[File], atlas: Atlas | None, is_alone: bool
) -> tuple[list[Offer], dict[str, Any]]:
    kinds = Counter(map(is_derivative, files))
    if len(kinds) > 1:
        odd = next(file for file in files if is_derivative(file) != kinds.most_common(1)[0][0])
        raise InputError(f"{odd.path} is of another kind than the other files. Leave it out.")
    if kinds[True]:
        return pipeline_offers(files, atlas)

    offers, formats = [], set()
    for (path, _), owner in zip(files, owners(files), strict=True):
        if path.suffix.lower() in ARRAY_EXTENSIONS:
            offers += array_offers(path, owner, atlas, is_alone)
            formats.add(path.suffix.lower()[1:])
        else:
            offers.append(Offer(*owner, str(path), partial(read_text_run, path, atlas)))
            formats.add("text")
    provenance: dict[str, Any] = {"source": " and ".join(sorted(formats))}
    if task := files[0].entities.get("task"):
        provenance |= {"task": task, "entities": {"task": task}}
    return offers, provenance


def _run_series(offer: Offer, aligner: Aligner, t_r: float | None) -> RunSeries:
    if t_r is not None and not 0 < t_r < math.inf:
        raise InputError(f"t_r is {t_r}. Give the repetition time in seconds.")
    if t_r and offer.t_r and not math.isclose(t_r, offer.t_r, abs_tol=1e-3):
        raise InputError(
            f"{offer.source} states a repetition time of {offer.t_r:g} s, and t_r is {t_r:g}. "
            "Leave t_r out."
        )
    return RunSeries(
        offer.subject,
        offer.run,
        offer.source,
        lambda: aligner.align(offer.source, offer.read()),
        offer.t_r or t_r,
        offer.mean_fd,
        offer.min_coverage,
    )
