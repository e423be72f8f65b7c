"""Whether the tests of `regress` hold their level, in simulation and on real cohorts.

python -m benchmarks.people [simulated] [permuted] [degraded] [best] [lengths]

All but the first need FUNFMC_TEST_DATA. A cell is the share of p-values below 0.05.
"""

from collections import defaultdict
from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg, stats

from benchmarks._shared import (
    over_seeds,
    parser_for,
    print_header,
    print_row,
    real_cohort,
    real_file,
)
from funfmc_neuro import FunFMC, match_clusters
from funfmc_neuro._cohort.inclusion import build_cohort
from funfmc_neuro._cohort.run_store import RunSeries
from funfmc_neuro._engine.least_squares import LeastSquares, flip_p_values, flip_test
from funfmc_neuro._model.estimator import result_of
from funfmc_neuro._model.people import measure_people
from funfmc_neuro._support.parallel import map_tasks
from funfmc_neuro.simulation import make_fmri_like

COLUMNS = ["omnibus", "clusters", "loadings", "connections"]
N_PARCELS, N_CLUSTERS, N_TIMES = 50, 3, 100
SLOPE = 0.1
N_SCANNERS = 5  # One alteration's own chance would be in every draw, and never average out.
RESOLUTIONS = ["auto", 5]


def share_below(p):
    """Leave out the loadings that are the same for everyone."""
    return np.mean(p[p < 1] < 0.05)


def draw_people(rng, loadings, families, noise, shift=0.0):
    """Give each row loadings and amplitudes of its own, half of whose variance is the family's."""

    def deviations(*shape):
        shared = rng.standard_normal((families.max() + 1, *shape))[families]
        return (shared + rng.standard_normal(shared.shape)) / np.sqrt(2)

    identity = np.eye(loadings.shape[1])
    factors = make_fmri_like(len(families), N_TIMES, loadings=identity, noise=0, random_state=rng)
    courses = factors.timeseries * np.exp(0.15 * deviations(1, len(identity)))
    signal = courses @ (loadings + 0.1 * deviations(*loadings.shape) + shift).mT
    series = signal + np.reshape(noise, (-1, 1, 1)) * rng.standard_normal(signal.shape)
    return series * rng.lognormal(size=(len(families), 1, 1))


def loaded(series):
    """Build a cohort as the loaders do, so that their default z-scoring is part of the test."""
    runs = [RunSeries(f"sub-{row:04}", "", "", own.copy) for row, own in enumerate(series)]
    labels = list(map(str, range(series[0].shape[1])))
    return build_cohort(runs, labels=labels, atlas=None, standardize="zscore", timing="free")


def two_groups(n_first, n_second, noise=1.0, kept=1.0):
    x = np.arange(n_first + n_second) < n_first
    return lambda rng: (np.arange(len(x)), x, np.where(x, noise, 1), np.where(x, kept, 1))


# Each row's family, its tested variable, its noise and its share of the volumes.
DESIGNS = {
    "20 people": lambda rng: (np.arange(20), rng.standard_normal(20), 1, 1),
    "20 pairs of twins": lambda rng: (np.arange(40) // 2, rng.standard_normal(20).repeat(2), 1, 1),
    "20 people, two sessions": lambda rng: (np.arange(40) // 2, np.arange(40) % 2, 1, 1),
    "15 against 150": two_groups(15, 150),
    "50 with 1.5 × the noise against 50": two_groups(50, 50, noise=1.5),
    "15 with 1.5 × the noise against 150": two_groups(15, 150, noise=1.5),
    "50 with half the volumes against 50": two_groups(50, 50, kept=0.5),
}


def analyse(design, rng, loadings, slopes):
    """Draw a cohort, fit it, and test x beside a covariate that is related to it."""
    families, x, noise, kept = design(rng)
    table = pd.DataFrame({"x": 1.0 * x, "other": rng.standard_normal(len(x)) + x / 2})
    series = draw_people(rng, loadings, families, noise, (x - x.mean())[:, None, None] * slopes)
    lengths = np.broadcast_to(N_TIMES * kept, x.shape).astype(int)
    cohort = loaded([own[:length] for own, length in zip(series, lengths, strict=True)])
    model = FunFMC("stable", n_clusters=N_CLUSTERS, n_jobs=1).fit(cohort, groups=families)
    return model, model.regress(cohort, "x + other", table)


def draw_loadings(rng):
    return make_fmri_like(
        1, 1, n_parcels=N_PARCELS, n_clusters=N_CLUSTERS, random_state=rng
    ).loadings


def with_no_effect(design, seed):
    rng = np.random.default_rng(seed)
    found = analyse(design, rng, draw_loadings(rng), 0)[1]
    whole, *parts = (getattr(found, name).query("term == 'x'")["p"] for name in COLUMNS)
    return [whole.item() < 0.05, *map(share_below, parts)]


def endless(loadings):
    """Give a very long scan, with the same factors and noise whatever the loadings."""
    courses = make_fmri_like(200, N_TIMES, loadings=loadings, random_state=0).timeseries
    return courses.reshape(-1, len(loadings))


def coverage(design, seed):
    rng = np.random.default_rng(seed)
    loadings = draw_loadings(rng)
    slopes = SLOPE * rng.choice([-1.0, 0, 0, 0, 1], loadings.shape)
    planted = slopes != 0
    # No data can tell a mixing of the clusters, or a scaling of a row, from no change at all.
    unseen = np.c_[np.kron(loadings, np.eye(N_CLUSTERS)), linalg.block_diag(*loadings).T]
    slopes -= (unseen @ np.linalg.lstsq(unseen, slopes.ravel())[0]).reshape(slopes.shape)
    model, found = analyse(design, rng, loadings, slopes)
    # The fit has its own order, signs and units, so the truth is what it finds in endless scans.
    ends = [endless(loadings + step * slopes) for step in (-0.5, 0.5)]
    truth = np.diff(model.subject_loadings(ends), axis=0).ravel()
    mixing = np.linalg.lstsq(loadings, model.loadings_)[0]
    tests = found.loadings.query("term == 'x'")
    covered = ((tests["ci_low"] <= truth) & (truth <= tests["ci_high"])).to_numpy()
    return covered[planted[:, np.abs(mixing).argmax(axis=0)].ravel()].mean()


def simulated(args):
    print_header("design", *COLUMNS, "planted slopes covered")
    for name, design in DESIGNS.items():
        rates = np.mean(over_seeds(partial(with_no_effect, design), args), axis=0)
        print_row(name, *rates, np.mean(over_seeds(partial(coverage, design), args, share=0.2)))


# Real cohorts. Each person is measured once as scanned and once altered, for many draws.


def raw_series(name):
    if name == "abide":
        return [
            np.load(real_file(f"cohorts/abide/{own}.npy")).astype(float) for own in abide().index
        ]
    with np.load(real_file(f"cohorts/{name}.npz")) as archive:
        is_used = np.isin(archive["subjects"], real_cohort(name).subjects)
        return archive["timeseries"][is_used].astype(float)


def abide():
    return pd.read_csv(real_file("cohorts/abide/participants.tsv"), sep="\t", index_col=0)


def alterations(series, rng):
    """Give everyone one other scanner's gains, or its noise, or keep half of their volumes."""
    n_parcels = series[0].shape[1]
    gains, levels = rng.lognormal(0, 0.2, n_parcels), rng.uniform(0, 1.2, n_parcels)
    noisier = [own + levels * own.std(axis=0) * rng.standard_normal(own.shape) for own in series]
    return {
        "uneven noise": noisier,
        "half the volumes": [
            own[rng.integers(len(own) // 2 + 1) :][: len(own) // 2] for own in series
        ],
        "gains": [own * gains for own in series],
        "gains and noise": [own * gains for own in noisier],
    }


def measured(model, series):
    """Give the loadings by cluster (K, n, p), and the connections (n, pairs)."""
    people = measure_people(result_of(model), list(series))
    pairs = people.connections[:, *np.triu_indices(model.n_clusters_, 1)]
    return np.ascontiguousarray(np.moveaxis(people.loadings, 2, 0)), pairs


def p_values(model, contrast, values):
    se = np.linalg.norm(model.errors(contrast, model.residuals(values)), axis=0)
    z = contrast @ model.weights @ values / np.where(se > 0, se, np.nan)
    return 2 * stats.t.sf(np.abs(z), model.degrees(contrast))


def false_rates(design, loadings, connections, seed):
    """Make the tests of `regress` for the design's last column."""
    model, last = LeastSquares(design, np.arange(len(design))), np.eye(design.shape[1])[-1]
    whole = flip_p_values(flip_test(model, last[None], loadings, seed))
    singles = (p_values(model, last, own) for own in (np.hstack(loadings), connections))
    return [whole[0] < 0.05, np.mean(whole[1:] < 0.05), *map(share_below, singles)]


def mixture(clean, altered, seed):
    x = np.random.default_rng(seed).permutation(len(clean[1])) % 2
    values = (np.where(x[:, None], *pair) for pair in zip(altered, clean, strict=True))
    return false_rates(np.c_[np.ones(len(x)), x], *values, seed)


def degraded(args):
    """Alter a random half of the people. The model is fitted to one such mixture."""
    print_header("cohort", "K", "one half has", *COLUMNS)
    for name in ("cni_rest", "abide"):
        series, rates = raw_series(name), defaultdict(list)
        for seeds in np.array_split(args.first_seed + np.arange(args.replicates), N_SCANNERS):
            for fault, worse in alterations(series, np.random.default_rng(seeds[0])).items():
                mixed = loaded([(series, worse)[row % 2][row] for row in range(len(series))])
                for k in RESOLUTIONS:
                    model = FunFMC(n_clusters=k).fit(mixed)
                    once = partial(mixture, measured(model, series), measured(model, worse))
                    rates[k, fault] += map_tasks(once, seeds, n_jobs=args.nprocs, local=True)
        for labels, own in rates.items():
            print_row(name, *labels, *np.mean(own, axis=0))


def within_sites(table, values, seed):
    rng = np.random.default_rng(seed)
    age = table.groupby("site")["age"].transform(rng.permutation)
    return false_rates(np.c_[pd.get_dummies(table["site"], dtype=float), age], *values, seed)


def permuted(args):
    print_header("ABIDE, site + age permuted within sites", *COLUMNS)
    series = raw_series("abide")
    for k in RESOLUTIONS:
        model = FunFMC(n_clusters=k).fit(loaded(series))
        once = partial(within_sites, abide(), measured(model, series))
        print_row(f"K = {model.n_clusters_}", *np.mean(over_seeds(once, args), axis=0))


def best(args):
    """How far each estimate from SONG's first rest run lies from the loadings of the second."""
    first, second = raw_series("song_rest1"), raw_series("song_rest2")
    print_header("K", "volumes", "squared error: raw", "the group's map", "best", "identified")
    for k in RESOLUTIONS:
        model = FunFMC(n_clusters=k).fit(loaded(first))
        later = model.subject_loadings(second)
        for length in (150, 300, 600):
            raw, shrunk = (
                model.subject_loadings(first[:, :length], shrink=s) for s in (False, True)
            )
            errors = [
                f"{np.square(own - later).mean():.4f}" for own in (raw, model.loadings_, shrunk)
            ]
            print_row(model.n_clusters_, length, *errors, identified(raw, later))


def identified(first, second):
    n = len(first)
    likeness = np.corrcoef(first.reshape(n, -1), second.reshape(n, -1))[:n, n:]
    return int((likeness.argmax(axis=1) == np.arange(n)).sum())


def lengths(args):
    full = real_cohort("cni_rest")
    series, reference = raw_series("cni_rest"), FunFMC(n_clusters=5).fit(full)

    def once(seed):
        cuts = np.random.default_rng(seed).integers(60, 123, len(series))
        cohort = loaded([own[:cut] for own, cut in zip(series, cuts, strict=True)])
        model = FunFMC(n_clusters=5, n_jobs=1).fit(cohort)
        return len(cohort), match_clusters(reference.loadings_, model.loadings_).agreement

    kept, agreement = np.transpose(over_seeds(once, args, share=0.01))
    print_header("CNI rest cut to 60–122 volumes", "fewest kept", "lowest agreement at K = 5")
    print_row(f"{len(kept)} draws", f"{kept.min():.0f} of {len(full)}", agreement.min())


def main():
    parts = {part.__name__: part for part in (simulated, permuted, degraded, best, lengths)}
    parser = parser_for(__doc__, replicates=500)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    args = parser.parse_args()
    for name in args.parts or parts:
        parts[name](args)


if __name__ == "__main__":
    main()
