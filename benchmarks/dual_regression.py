"""People's loadings beside spatial ICA with dual regression: reliability, false positives, power.

python -m benchmarks.dual_regression

It needs FUNFMC_TEST_DATA. Both methods get the same parcel series, number of components and
tests. ICA is FastICA on the principal axes of the z-scored, joined runs. Its dual regression
z-scores each run and normalises the time courses. "raw" does neither,
and divides each run by its overall standard deviation.
"""

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.decomposition import FastICA

from benchmarks._shared import parser_for, print_header, print_row, real_cohort, real_file
from benchmarks.people import alterations, identified, loaded, raw_series, share_below
from benchmarks.people import p_values as tested
from funfmc_neuro import FunFMC
from funfmc_neuro._engine.least_squares import LeastSquares

METHODS = ["funFMC", "ICA", "ICA, raw"]


def dual_regression(series, k, *, normalise):
    """Fit the maps to `series`, and give the function that finds anyone's own."""

    def prepared(run):
        return (run - run.mean(axis=0)) / (run.std(axis=0) if normalise else run.std(axis=0).mean())

    values, axes = np.linalg.eigh(sum(run.T @ run for run in map(prepared, series)))
    ica = FastICA(k, whiten="unit-variance", max_iter=2000, random_state=0)
    maps = ica.fit_transform(axes[:, -k:] * np.sqrt(values[-k:]))

    def own_maps(run):
        run = prepared(run)
        courses = np.linalg.lstsq(maps, (run - run.mean(axis=1, keepdims=True)).T)[0].T
        return np.linalg.lstsq(courses / (courses.std(axis=0) if normalise else 1), run)[0].T

    return lambda runs: np.array([own_maps(run) for run in runs])


def fitted(method, series, k):
    if method != "funFMC":
        return dual_regression(series, k, normalise=method == "ICA")
    model = FunFMC(n_clusters=k).fit(loaded(series))
    return lambda runs: model.subject_loadings(list(runs))


def p_values(maps, design, column, families=None):
    values = maps.reshape(len(maps), -1)
    model = LeastSquares(design, np.arange(len(maps)) if families is None else families)
    return tested(model, np.eye(design.shape[1])[column], values)


def discoveries(p):
    return int((stats.false_discovery_control(p[~np.isnan(p)]) <= 0.05).sum())


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns]).astype(float)


def on_song(method, k):
    first, second, film = map(raw_series, ["song_rest1", "song_rest2", "song_movie"])
    n, measure = len(first), fitted(method, first, k)
    a, b = (measure(runs).reshape(n, -1) for runs in (first, second))
    between, within = np.var(a + b, axis=0), np.var(a - b, axis=0)
    varies = between > 1e-20
    sessions = [*first, *film[:, : first.shape[1]]]
    design, people = with_intercept(np.arange(2 * n) >= n), np.arange(2 * n) % n
    changed = p_values(fitted(method, sessions, k)(sessions), design, 1, people)
    return {
        "SONG: people identified, of 27": identified(a, b),
        "SONG: median ICC(3,1)": np.median((between - within)[varies] / (between + within)[varies]),
        "SONG: discoveries, film against rest": discoveries(changed),
    }


def on_cni(method, k, replicates):
    series, real, rng = raw_series("cni_rest"), real_cohort("cni_rest"), np.random.default_rng(0)
    path = real_file("cohorts/cni_participants.tsv")
    table = pd.read_csv(path, sep="\t", index_col=0).loc[real.subjects]
    sd, n = series.std(axis=1, keepdims=True), len(series)

    # In a tenth of the parcels, a share of the signal becomes that of another place.
    moved, sources = rng.choice(series.shape[2], (2, series.shape[2] // 10), replace=False)
    rewired = series.copy()
    rewired[..., moved] = (
        0.9 * series[..., moved] + 0.1 * (series / sd)[..., sources] * sd[..., moved]
    )
    measure = fitted(method, series, k)
    clean = measure(series)

    def mixtures(runs):
        other = measure(runs)
        for seed in range(replicates):
            x = np.random.default_rng(seed).permutation(n) % 2
            yield p_values(np.where(x[:, None, None], other, clean), with_intercept(x), 1)

    nulls = {"nothing": series} | alterations(series, rng)
    del nulls["gains and noise"]
    rows = {
        f"CNI: p < 0.05 when one half has {name}": np.mean([share_below(p) for p in mixtures(runs)])
        for name, runs in nulls.items()
    }
    found = [(p.reshape(clean.shape[1:])[moved] < 0.05 / k).any(axis=1) for p in mixtures(rewired)]
    rows["CNI: planted changes found"] = np.mean(found)
    levels = [table["diagnosis"] == level for level in ("HFA", "ADHD")]
    design = with_intercept(table["age"], table["sex"] == "M", *levels)
    for name, column in {"age": 1, "sex": 2, "autism": 3}.items():
        rows[f"CNI: discoveries for {name}"] = discoveries(p_values(clean, design, column))
    return rows


def main():
    args = parser_for(__doc__, replicates=40).parse_args()
    columns = {
        f"{method}, K = {k}": on_song(method, k) | on_cni(method, k, args.replicates)
        for k in (5, 20)
        for method in METHODS
    }
    print_header("", *columns)
    for name in next(iter(columns.values())):
        print_row(name, *(column[name] for column in columns.values()))


if __name__ == "__main__":
    main()
