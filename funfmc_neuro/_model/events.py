"""How each cluster responds to the events or features of a film."""

import logging
import os
from itertools import accumulate, pairwise
from numbers import Real
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _defaults
from .._cohort.cohort import store_of
from .._cohort.layout import unit_columns
from .._engine.intervals import Correction, adjust_p_values, assess
from .._extraction.confounds import parse_column
from .._extraction.events import check_seconds, event_regressors
from .._support.errors import InputError, warn
from .._support.text_tables import read_text_table
from .._support.wording import count
from .inference import check_test_options
from .inputs import LabelledCurves, read_data
from .people import Measurements
from .result import Result
from .shared_response import check_locked, measure_viewers, viewers_of
from .tables import add_words

logger = logging.getLogger(__name__)

_CORRECTIONS = ("fdr_bh", "fdr_by", "none")  # The others rest on the errors across people.
_ROW_LABELS = ("", "unnamed: 0", "index", "time", "volume", "tr", "run")
_FEWEST_FREE_VOLUMES = 20
_TYPICAL_T_R = 2.0
_FEW_LEVELS = 10  # Convolution leaves many more.


class _Run(NamedTuple):
    """One run of the common time axis."""

    n_times: int
    start_time: float  # of its first volume, on the clock of its events
    lengths: set[int]  # that it has, or had in anyone before cropping


def event_responses(
    result: Result,
    X: Any,
    events: Any,
    *,
    t_r: float | None = None,
    convolve: bool | None = None,
    groups: Any = None,
    alpha: float = _defaults.ALPHA,
    correction: Correction = _defaults.CORRECTION,
) -> pd.DataFrame:
    """Test how each cluster follows some events or features of a film, each allowing for the rest.

    Everyone saw the same film, so across people even made-up events often pass. ``p`` asks
    instead whether the mean response follows the regressor better than it follows the regressor's
    circular shifts in time. Events at regular intervals match their shifts, and seldom pass.

    Parameters
    ----------
    X : Cohort, ndarray of shape (n_subjects, n_times, n_parcels), or list
        As in `shared_response`.
    events : path or pandas.DataFrame, or a list with one for each run
        A BIDS events table, with ``onset`` and ``duration`` in seconds and perhaps ``trial_type``
        and ``modulation``. Or a table of features, with one row for each volume, censored or not.
    t_r : float, optional
        The repetition time in seconds, if `X` states none.
    convolve : bool, optional
        Whether features are convolved with Glover's response, as events always are. By default
        they are, unless they are all as smooth as if they had been. The log says which.
    groups, alpha
        As in `regress`.
    correction : {"fdr_bh", "fdr_by", "none"}, default="fdr_bh"
        Over all the rows.

    Returns
    -------
    pandas.DataFrame
        One row for each ``cluster`` and ``event``. ``estimate`` is in standard deviations of a
        person's time course, for one of the regressor. ``se``, ``ci_low`` and ``ci_high`` are over
        people, for this film. ``p``, ``q`` and ``significant`` come from the shifts.
    """
    check_test_options(alpha, correction)
    regressors = read_events(events, read_data(X), t_r, convolve)
    people, families = measure_viewers(result, X, groups)
    return event_responses_of(people, regressors, families, alpha, correction)


def event_responses_of(
    people: Measurements,
    regressors: pd.DataFrame,
    families: np.ndarray,
    alpha: float = _defaults.ALPHA,
    correction: Correction = _defaults.CORRECTION,
) -> pd.DataFrame:
    """Do the work of `event_responses`, for people whose courses are already measured."""
    if correction not in _CORRECTIONS:
        logger.info("The events' p-values take fdr_by, as %s needs errors over people.", correction)
        correction = "fdr_by"
    viewers = viewers_of(people, families)
    _check_separable(regressors[viewers.is_well_observed])
    found, p = viewers.responses((regressors / regressors.std(ddof=0)).to_numpy())
    estimates, errors, p = found.values.ravel(), found.errors.reshape(-1, p.size), p.ravel()
    over_people = assess(estimates, errors, len(errors) - 1, alpha=alpha, correction="none", seed=0)
    q = adjust_p_values(correction, estimates, p, errors, seed=0)
    names = pd.DataFrame({"event": regressors.columns})
    table = people.result.cluster_numbers.merge(names, how="cross").assign(
        estimate=estimates,
        **{name: over_people[name] for name in ("se", "ci_low", "ci_high")},
        p=p,
        q=q,
        significant=q <= alpha,
    )
    table = add_words(people.result, table)
    table.attrs = {"alpha": alpha, "correction": correction, **regressors.attrs}
    table.attrs["credit"] = people.result.credit
    return table


def read_events(
    events: Any, data: LabelledCurves, t_r: float | None = None, convolve: bool | None = None
) -> pd.DataFrame:
    """Give a column for each regressor, on the time axis of `data`."""
    check_locked(data)
    stated = None if data.cohort is None else data.cohort.t_r
    if t_r is not None and not (0 < t_r < np.inf and abs(t_r - (stated or t_r)) < 1e-3):
        raise InputError(f"t_r is {t_r}. Give it in seconds, and only if the series state none.")
    t_r, runs = stated or t_r, _runs_of(data)
    is_list = isinstance(events, list | tuple) and not any(isinstance(x, Real) for x in events)
    tables = [_table_of(own) for own in (events if is_list else [events])]
    are_events = ["onset" in map(str.lower, table.columns) for table in tables]
    if len(tables) == 1 < len(runs):
        tables = _split(tables[0], runs, are_events[0])
    if len(tables) != len(runs) or len(set(are_events)) > 1:
        raise InputError(
            f"The series have {count(len(runs), 'run')}. Give a table of the same kind for each, "
            "in their order, or one table with a column `run` that numbers them from 1."
        )
    if are_events[0]:
        pairs = list(zip(tables, runs, strict=True))
        parts = [_from_events(table, run, _known(t_r)) for table, run in pairs]
        check_seconds([(table, max(run.lengths), _known(t_r)) for table, run in pairs])
    else:
        parts = [_from_features(*own, t_r) for own in zip(tables, runs, strict=True)]
        if convolve is None:
            convolve = _is_rough(pd.concat(parts), t_r or _TYPICAL_T_R)
        logger.info("The features %s convolved (convolve=).", "are" if convolve else "are not")
        parts = [_convolved(part, _known(t_r)) for part in parts] if convolve else parts
    regressors = pd.concat(parts, ignore_index=True).fillna(0)
    _check_separable(regressors)
    regressors.attrs = {"convolved": bool(are_events[0] or convolve)}
    return regressors


def _runs_of(data: LabelledCurves) -> list[_Run]:
    lengths = data.curves.run_lengths
    if data.cohort is None or not (rows := store_of(data.cohort).runs):
        return [_Run(n, 0.0, {n}) for n in lengths]
    return [
        _Run(n, median_low(run.start_time for run in slot), {n, *(run.length for run in slot)})
        for n, slot in zip(lengths, zip(*rows, strict=True), strict=True)
    ]


def _table_of(source: Any) -> pd.DataFrame:
    if isinstance(source, str | os.PathLike):
        return read_text_table(source)
    try:
        return pd.DataFrame(source).rename(columns=str).reset_index(drop=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"events is no table ({error}). Give a path or a data frame.") from error


def _known(t_r: float | None) -> float:
    if t_r is None:
        raise InputError(
            "The series state no repetition time, which is needed to model the response to the "
            "events. Give it with --t-r (t_r= in Python)."
        )
    return t_r


def _split(table: pd.DataFrame, runs: list[_Run], are_events: bool) -> list[pd.DataFrame]:
    """Give each run its part of one table, if that is plain. Onsets alone never say which run."""
    if "run" in table:
        numbers = pd.to_numeric(table["run"].astype(str).str.removeprefix("run-"), errors="coerce")
        if numbers.isin(range(1, len(runs) + 1)).all():
            return [table[numbers == number] for number in range(1, len(runs) + 1)]
    elif not are_events:
        for lengths in ([run.n_times for run in runs], [max(run.lengths) for run in runs]):
            if sum(lengths) == len(table):
                return [table[a:b] for a, b in pairwise(accumulate(lengths, initial=0))]
    return [table]


def _from_events(table: pd.DataFrame, run: _Run, t_r: float) -> pd.DataFrame:
    # An event may lie in what was cropped.
    columns, warnings = event_regressors(table, max(run.lengths), t_r, run.start_time)
    for warning in warnings if len(table) else ():
        warn(warning)
    named = {name.removeprefix("event:"): own[: run.n_times] for name, own in columns.items()}
    return pd.DataFrame(named, range(run.n_times))


def _from_features(table: pd.DataFrame, run: _Run, t_r: float | None) -> pd.DataFrame:
    n_cut = int(run.start_time / t_r + 1e-6) if t_r else 0  # dummy scans that a pipeline removed
    if len(table) not in run.lengths and not (n_cut > 0 and len(table) - n_cut in run.lengths):
        raise InputError(
            f"The table of features has {len(table)} rows under its header, and the run has "
            f"{run.n_times} volumes. Give one row for each, or events with an onset and a duration."
        )
    table = table[0 if len(table) in run.lengths else n_cut :][: run.n_times]
    features = pd.DataFrame(index=range(run.n_times))
    for name, column in table.items():
        if str(name).lower() in _ROW_LABELS:
            logger.info("The column %r is taken to label the rows, and not for a feature.", name)
        else:
            cells = [str(int(cell) if isinstance(cell, bool) else cell) for cell in column.tolist()]
            has_points = any("." in cell for cell in cells)
            features[name] = parse_column(
                cells, has_points, "The table of features", f"{name!r} in row"
            )
    if len(lacking := features.columns[features.isna().any()]):
        raise InputError(
            f"The feature {lacking[0]!r} lacks values. Give a number for every volume."
        )
    return features


def _response(t_r: float) -> np.ndarray:
    from nilearn.glm.first_level import glover_hrf  # slow to import

    return glover_hrf(t_r, oversampling=50)[::50]


def _is_rough(features: pd.DataFrame, t_r: float) -> bool:
    """Tell whether any feature has steps or jitter that no haemodynamic response would leave."""
    response = np.pad(_response(t_r), 2)
    most = 2 * np.square(np.diff(response, 2)).sum() / np.square(response).sum()
    is_rough = features.diff().diff().var() > most * features.var()
    return bool((is_rough | (features.nunique().between(2, _FEW_LEVELS))).any())


def _convolved(features: pd.DataFrame, t_r: float) -> pd.DataFrame:
    """Take a feature that switches to be off before the run, and any other to be at its mean."""
    before = features.min().where(features.nunique() <= 2, features.mean())
    return (features - before).apply(lambda own: np.convolve(own, _response(t_r))[: len(own)])


def _check_separable(regressors: pd.DataFrame) -> None:
    if regressors.empty or len(regressors) < regressors.shape[1] + _FEWEST_FREE_VOLUMES:
        raise InputError(
            f"The events give {count(regressors.shape[1], 'regressor')} for {len(regressors)} "
            f"volumes. Give at least one, and {_FEWEST_FREE_VOLUMES} fewer than there are volumes."
        )
    left = np.abs(np.diag(np.linalg.qr(unit_columns(regressors.to_numpy()), mode="r")))
    if len(spare := regressors.columns[left < 1e-6]):
        raise InputError(
            f"In the volumes that were observed, the event or feature {spare[0]!r} never varies, "
            "or is a sum of others. Leave it out."
        )
