"""People whose own loadings are known."""

import numpy as np
import pandas as pd

from funfmc_neuro import Cohort
from funfmc_neuro.simulation import make_fmri_like

N_PARCELS, N_CLUSTERS = 24, 3
LOADINGS = make_fmri_like(1, 2, n_parcels=N_PARCELS, n_clusters=N_CLUSTERS, n_pure=3).loadings
LABELS = [f"p{number}" for number in range(N_PARCELS)]


def series_of(n_rows, n_times=80, seed=0, noise=0.7):
    return make_fmri_like(
        n_rows, n_times, loadings=LOADINGS, noise=noise, random_state=seed
    ).timeseries


def ids(n_people):
    return [f"sub-{number:03}" for number in range(n_people)]


def table_of(n_people, seed=0):
    rng = np.random.default_rng(seed)
    columns = {
        "age": rng.uniform(20, 60, n_people),
        "sex": rng.permutation(np.resize(["F", "M"], n_people)),
        "diagnosis": rng.permutation(np.resize(["ADHD", "ASD", "control"], n_people)),
        "site": rng.permutation(np.resize([1, 2, 10], n_people)),
    }
    return pd.DataFrame(columns, ids(n_people))


def cohort_of(series, table=None, **fields):
    table = table_of(len(series)) if table is None else table
    return Cohort(series, ids(len(series)), LABELS, participants=table, **fields)


def two_sessions(n_people, seed=0):
    rows = [f"{person}_ses-{session}" for person in ids(n_people) for session in ("pre", "post")]
    series = series_of(len(rows), seed=seed)
    return Cohort(series, rows, LABELS, participants=table_of(n_people), split_sessions=True)
