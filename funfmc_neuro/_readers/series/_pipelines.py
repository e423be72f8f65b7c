"""The series that pipelines write, and what the files beside them say."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._atlas import Atlas
from ..._errors import InputError
from ..._tables import read_number_table
from .._json import read_json
from ..bids import (
    CachedRun,
    File,
    acquisition,
    cached_provenance,
    describe_pipeline,
    find_table,
    list_folder,
    read_cached_run,
    run_key,
    shared_entities,
)
from ._giga import SCRUBBED, is_giga, read_giga
from ._offer import Offer, Table
from ._xcpd import read_xcpd

logger = logging.getLogger(__name__)


def pipeline_offers(
    files: Sequence[File], atlas: Atlas | None
) -> tuple[list[Offer], dict[str, Any]]:
    """Offer ``*_timeseries.tsv`` files of one atlas, and say how they were made."""
    cached = [read_cached_run(file.path) for file in files]
    if ours := [run for run in cached if run]:
        if len(ours) < len(files):
            raise InputError(
                f"{files[cached.index(None)].path} has no sidecar of funfmc-neuro's, unlike "
                f"{ours[0].path}. Run the participant level again, or leave that file out."
            )
        return list(map(_cached_offer, ours)), cached_provenance(ours)

    in_folder = cache(lambda folder: list_folder(folder)[0])
    offers, unmarked = [], []
    for file in files:
        siblings = in_folder(file.path.parent)
        sidecar = _sidecar(file, siblings)
        outliers = find_table(file, siblings, outliers=True)
        if is_giga(file, sidecar):
            read = partial(read_giga, file, sidecar)
        else:
            read = partial(read_xcpd, file, outliers, atlas)
        if outliers is None and SCRUBBED not in sidecar:
            unmarked.append(file.path.name)
        t_r, mean_fd = _repetition_time(file, sidecar), _mean_fd(file, siblings, sidecar)
        offers.append(Offer(*run_key(file.entities), str(file.path), read, t_r, mean_fd))
    provenance = _provenance(files)
    if unmarked:
        note = (
            f"{len(unmarked)} of {len(files)} runs, such as {unmarked[0]}, have no record of "
            "censoring beside them (*_outliers.tsv, or giga_connectome's sidecar), and are taken "
            "to hold every volume."
        )
        logger.info(note)
        provenance["notes"] = [note]
    return offers, provenance


def _cached_offer(run: CachedRun) -> Offer:
    series = run.series()
    return Offer(
        series.subject,
        series.run,
        str(run.path),
        lambda: Table(run.values(), run.labels),
        series.t_r,
        series.mean_fd,
        series.min_coverage,
    )


def _sidecar(file: File, siblings: Sequence[File]) -> dict[str, Any]:
    """Merge the sidecars whose entities are all the file's, with the most specific one last."""
    own = file.entities | {"extension": ".json"}
    inherited = [
        other for other in siblings if other.entities and other.entities.items() <= own.items()
    ]
    inherited = [other for other in inherited if _same_run(other, file)]
    merged: dict[str, Any] = {}
    for other in sorted(inherited, key=lambda other: len(other.entities)):
        merged |= read_json(other.path)
    # XCP-D may state the repetition time only for its images.
    is_timed = merged.keys() & {"RepetitionTime", "SamplingFrequency"}
    if not is_timed and (image := _companion(file, siblings, "bold", ".json")):
        merged["RepetitionTime"] = read_json(image).get("RepetitionTime")
    return merged


def _same_run(one: File, other: File) -> bool:
    return acquisition(one.entities) == acquisition(other.entities)


def _companion(file: File, siblings: Sequence[File], suffix: str, extension: str) -> Path | None:
    for other in siblings:
        kind = other.entities.get("suffix"), other.entities.get("extension")
        if kind == (suffix, extension) and _same_run(other, file) and other.path.exists():
            return other.path
    return None


def _repetition_time(file: File, sidecar: dict[str, Any]) -> float | None:
    t_r, frequency = sidecar.get("RepetitionTime"), sidecar.get("SamplingFrequency")
    if t_r is None and isinstance(frequency, int | float) and frequency > 0:
        t_r = 1 / frequency
    if t_r is not None and not (isinstance(t_r, int | float) and 0 < t_r < np.inf):
        raise InputError(
            f"The sidecar of {file.path} gives the RepetitionTime {t_r!r}. Give it in seconds."
        )
    return t_r


def _mean_fd(file: File, siblings: Sequence[File], sidecar: dict[str, Any]) -> float:
    """Give the mean framewise displacement if it is at hand. Only the report uses it."""
    if isinstance(stated := sidecar.get("MeanFramewiseDisplacement"), int | float):
        return stated
    if motion := _companion(file, siblings, "motion", ".tsv"):
        with suppress(ValueError):
            values, header, _ = read_number_table(motion)
            displacement = values[:, (header or []).index("framewise_displacement")]
            return float(np.nanmean(displacement)) if np.isfinite(displacement).any() else np.nan
    return np.nan


def _provenance(files: Sequence[File]) -> dict[str, Any]:
    first = files[0]
    entities = shared_entities([file.entities for file in files])
    provenance: dict[str, Any] = {
        key: entities[key] for key in ("task", "space") if key in entities
    }
    left_out = ("atlas", "seg", "scale", "stat", "meas")
    provenance["entities"] = {k: v for k, v in entities.items() if k not in left_out}
    if is_giga(first, {}):
        provenance["source"] = "giga_connectome"
    elif find_table(first, list_folder(first.path.parent)[0], outliers=True):
        provenance["source"] = "XCP-D"
    roots = (path.parent for path in first.path.absolute().parents if path.name.startswith("sub-"))
    return provenance | describe_pipeline(next(roots, first.path.parent))
