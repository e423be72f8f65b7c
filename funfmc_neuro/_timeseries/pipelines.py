"""The series that pipelines write, and what the files beside them say."""

import logging
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._cohort.provenance import Finding, Provenance
from .._cohort.run_store import RunSeries
from .._discovery.bids_folders import dataset_of, describe_pipeline
from .._discovery.bids_names import PTSERIES, as_label, shared_entities
from .._discovery.companions import Run
from .._discovery.preference import atlas_label, named_schaefer
from .._extraction.cache import CachedRun
from .._support.errors import InputError, object_to
from .._support.files import read_json
from .._support.limits import MAX_TIMES
from .._support.number_tables import read_number_table
from .arrays import array_series
from .columns import Aligner, is_giga
from .table import Table, fixed_by, real_names, without_hash
from .text import IN_STEP, Clock, delayed, read_text_run

logger = logging.getLogger(__name__)

_OF_A_FILE = ("atlas", "seg", "scale", "stat", "meas")
_SCRUBBED = "NumberOfVolumesDiscardedByMotionScrubbing"
_NON_STEADY = "NumberOfVolumesDiscardedByNonsteadyStatesDetector"


def cached_series(run: Run, cached: CachedRun, labels: list[str], aligner: Aligner) -> RunSeries:
    """Give a run of our own, with its scale in the same order as its columns."""
    series, source = cached.series(run), str(cached.path)

    def align(values: np.ndarray) -> np.ndarray:
        return aligner.align(source, Table(values, labels, (fixed_by("funfmc-neuro's tables"),)))

    scale = None if series.scale is None else align(series.scale[None])[0]
    return replace(series, source=source, load=lambda: align(cached.values()), scale=scale)


def pipeline_series(
    runs: Sequence[Run], aligner: Aligner, is_locked: bool
) -> tuple[list[RunSeries], Provenance]:
    """Give the runs of XCP-D, giga_connectome or HALFpipe, and say how they were made."""
    series, unmarked = [], []
    n_dummies = [_n_cut(run, "DummyScans") if is_locked else 0 for run in runs]
    for run, n_late in zip(runs, np.subtract(n_dummies, min(n_dummies)), strict=True):
        sidecar = _sidecar(run)
        if run.files[0].name.endswith(PTSERIES):
            (own,) = array_series(run, aligner, is_alone=False)
        elif is_giga(run) or _SCRUBBED in sidecar:
            own = aligner.series(run, partial(_read_giga, run, sidecar, is_locked))
        else:
            own = aligner.series(run, partial(_read_xcpd, run, aligner, is_locked, n_late))
        series.append(replace(own, mean_fd=_mean_fd(run, sidecar)))
        if run.outliers is None and _SCRUBBED not in sidecar:
            unmarked.append(run.files[0].name)
    provenance = _provenance(runs)
    if unmarked:
        note = f"{len(unmarked)} of {len(runs)} runs, such as {unmarked[0]}, have no record of "
        note += "censoring beside them (*_outliers.tsv), and are taken to hold every volume."
        logger.info(note)
        provenance["notes"] = [note]
    return series, provenance


def check_cropping(source: str, runs: Sequence[Run]) -> None:
    """Object where a pipeline may have cut runs at the start, and does not say by how much."""
    is_counted = all((run.quality and run.t_r) or _NON_STEADY in _sidecar(run) for run in runs)
    if re.search("(?i)xcp|giga", source) and not is_counted:
        object_to(
            "out_of_step",
            "The runs differ in length, and may be out of step: nothing says how many volumes "
            f"{source} cut from their starts. Restore the files beside them, or use --timing free.",
        )


def _sidecar(run: Run) -> dict[str, Any]:
    return {key: value for path in run.sidecars[::-1] for key, value in read_json(path).items()}


def _n_cut(run: Run, key: str) -> int:
    """Give the number of volumes that a sidecar says were cut from a run's start."""
    n_cut = _sidecar(run).get(key) or 0
    if not isinstance(n_cut, int) or not 0 <= n_cut <= MAX_TIMES:
        raise InputError(f"The sidecar of {run.files[0]} gives {key} as {n_cut!r}. Give a count.")
    return n_cut


def _mean_fd(run: Run, sidecar: dict[str, Any]) -> float:
    """Give the mean framewise displacement if it is at hand. Only the report uses it."""
    stated = sidecar.get("MeanFramewiseDisplacement", sidecar.get("FDMean"))
    if isinstance(stated, int | float):
        return stated
    if run.motion:
        with suppress(ValueError):
            values, header, _ = read_number_table(run.motion)
            column = [*map(without_hash, header or [])].index("framewise_displacement")
            return pd.Series(values[:, column]).mean()
    return np.nan


def describe_runs(runs: Sequence[Run], is_told: Callable[[str], bool]) -> Provenance:
    """Record the entities that all runs share, after which the outputs are named."""
    shared = shared_entities([run.entities for run in runs])
    entities = {key: value for key, value in shared.items() if is_told(key)}
    return Provenance(
        {key: entities[key] for key in ("task", "space") if key in entities},
        entities={key: as_label(value) for key, value in entities.items()},
    )


def _provenance(runs: Sequence[Run]) -> Provenance:
    first, provenance = runs[0], describe_runs(runs, lambda key: key not in _OF_A_FILE)
    if is_giga(first) or (first.outliers and first.outliers.suffix != ".mat"):
        provenance["source"] = "giga_connectome" if is_giga(first) else "XCP-D"
    elif "feature" in first.entities:
        provenance["source"] = "HALFpipe"
    return Provenance(provenance | describe_pipeline(dataset_of(first.files[0])))


def _read_xcpd(run: Run, aligner: Aligner, is_locked: bool, n_late: int) -> Table:
    """Read a run of XCP-D's, HALFpipe's or the like, with gaps for the volumes that are lost."""
    path, table = run.files[0], read_text_run(run, aligner, Clock(is_locked))
    if table.names is None and atlas_label(run.entities).startswith("4S"):
        raise InputError(f"{path} has lost its header of parcel names. Use XCP-D's own file.")
    values, findings = table.values, list(table.findings)
    if (is_flat := _regressed_out(values)).any():
        values = np.where(is_flat[:, None], np.nan, values)
        findings.append(Finding("axis", "scrubbed volumes are gaps", "data", "their flat values"))
    if n_late:
        findings.append(Finding("axis", IN_STEP, "sidecar", "DummyScans in their sidecars"))
    return table._replace(values=delayed(values, n_late), findings=tuple(findings))


def _regressed_out(values: np.ndarray) -> np.ndarray:
    """Mark the volumes at every parcel's mean, where HALFpipe's scrubbing leaves them."""
    series = np.ma.masked_invalid(values)
    distances = abs(series - series.mean(axis=0)) / series.std(axis=0)
    return np.ma.filled(distances.max(axis=1) < 0.01, False) & (values.shape[1] > 4)


def _read_giga(run: Run, sidecar: dict[str, Any], is_locked: bool) -> Table:
    """Read a run, with a gap for each non-steady-state volume that was cut from its start."""
    path = run.files[0]
    remedy = "Extract the series from fMRIPrep's output with funfmc-neuro instead."
    may_be_scrubbed = "scrub" in run.entities.get("desc", "").lower()
    n_scrubbed = sidecar.get(_SCRUBBED, "some" if may_be_scrubbed else 0)
    if n_scrubbed and is_locked:
        raise InputError(
            f"{path} has had {n_scrubbed} volumes scrubbed, and giga_connectome does not say "
            f"which, so it can't be aligned in time. {remedy} Or use --timing free."
        )
    values, header, _ = read_number_table(path)
    names, stated = real_names(header), named_schaefer(run.entities)
    is_numbered = names is None or all(name.isdecimal() for name in names)
    if stated and is_numbered and (names or values.shape[1] != stated[0]):
        raise InputError(
            f"{path} has {values.shape[1]} of {stated[0]} columns, and giga_connectome "
            f"does not say which parcels are missing, so it can't be aligned. {remedy}"
        )
    values = delayed(values, _n_cut(run, _NON_STEADY))
    return Table(values, names, (fixed_by("giga_connectome's tables"),))
