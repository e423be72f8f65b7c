"""Running the checks. Each run is read once more, and only a small sketch of it is kept."""

from collections.abc import Iterator

import numpy as np

from ..._errors import warn
from .._cohort import Cohort, stored_runs
from .._runs import StoredRun, listed
from .._volumes import FEWEST_VOLUMES, describe_volumes, spaced
from . import _duplicates, _outliers
from ._anomaly import Anomaly
from ._axes import swapped_axes
from ._order import wrong_order

_ROWS_FOR_ORDER = 100
_SETTLED = ("name", "format", "option", "sidecar")


def check_cohort(cohort: Cohort) -> None:
    """Warn of what looks wrong in a loader's cohort, and record it in the provenance."""
    if anomalies := list(_anomalies(cohort)):
        provenance = cohort.provenance
        provenance["notes"] = [*provenance.notes, *(warn(found.message) for found in anomalies)]
        provenance["anomalies"] = [a._asdict() | {"names": list(a.names)} for a in anomalies]


def _anomalies(cohort: Cohort) -> Iterator[Anomaly]:
    rows = stored_runs(cohort)
    yield from _bad_volumes([run for row in rows for run in row])
    rows = [own for row in rows if (own := [r for r in row if r.n_kept >= FEWEST_VOLUMES])]
    if not rows:
        return
    runs = [run for row in rows for run in row]
    usable = np.flatnonzero(~np.any([run.missing for run in runs], axis=0))
    if len(usable) < 2:
        return
    if not _is_axis_settled(cohort) and (swapped := swapped_axes([r[0] for r in rows], usable)):
        yield swapped
        return  # The other checks would only echo it.

    sketches, pairs, patterns = [], [], []
    for row in rows:
        correlations = []
        for run in row:
            values = run.observed()
            sketches.append(_duplicates.sketch(values, usable))
            pairs.append(_duplicates.identical_columns(values, usable))
            correlations.append(_outliers.pattern(values, usable))
        weights = [run.n_kept for run in row]
        patterns.append(np.average(correlations, 0, weights).astype(np.float32))
    yield from _duplicates.duplicated_runs(runs, np.array(sketches), usable)
    yield from _duplicates.duplicated_parcels(runs, pairs, cohort.labels)

    outlying = _outliers.find_outliers(np.array(patterns))
    if outlying:
        yield _outliers.describe_outliers({rows[i][0].subject: why for i, why in outlying.items()})
    if not cohort.provenance.is_extracted:
        sample = {*spaced(np.arange(len(rows)), _ROWS_FOR_ORDER), *list(outlying)[:_ROWS_FOR_ORDER]}
        yield from wrong_order([rows[i][0] for i in sorted(sample)], cohort.labels, usable)


def _is_axis_settled(cohort: Cohort) -> bool:
    account = cohort.provenance.get("account", ())
    bases = [entry["basis"] for entry in account if entry["question"] == "axis"]
    return cohort.provenance.is_extracted or (bool(bases) and set(bases) <= set(_SETTLED))


def _bad_volumes(runs: list[StoredRun]) -> Iterator[Anomaly]:
    if places := [f"{run.name} ({describe_volumes(run.bad)})" for run in runs if run.bad.any()]:
        message = (
            f"Censored as blank or wildly out of range: {listed(places, 5)}. If such a volume was "
            "there during denoising it has spread to the others, so check those runs."
        )
        yield Anomaly("bad_volumes", message, places)
