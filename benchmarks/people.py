"""Whether the tests of `regress` hold their level, in simulation and on real cohorts.

python -m benchmarks.people [simulated] [permuted] [degraded] [lengths]

All but the first need FUNFMC_TEST_DATA. A cell is the share of p-values below 0.05.
"""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks._shared import over_seeds, parser_for, print_header, print_row, real_cohort
from funfmc_neuro import FunFMC, load_timeseries, match_clusters
from funfmc_neuro._cohort.inclusion import build_cohort
from funfmc_neuro._cohort.run_store import RunSeries
from funfmc_neuro._model.estimator import result_of
from funfmc_neuro._model.formula import read_formula
from funfmc_neuro._model.people import measure_people
from funfmc_neuro._model.regression import FRAMES, regress_people
from funfmc_neuro.simulation import make_fmri_like

COLUMNS = ["omnibus", "clusters", "networks", "loadings", "amplitudes", "correlations"]
N_PARCELS, N_CLUSTERS, N_TIMES = 50, 3, 100
SLOPE = 0.1


def false_rates(found, other_than="other"):
    frames = {name: getattr(found, name) for name in FRAMES}
    rejected = {name: own["p"][own["term"] != other_than] < 0.05 for name, own in frames.items()}
    shares = {name: own.mean() for name, own in rejected.items()}
    by_measure = rejected["connections"].groupby(found.connections["measure"]).mean()
    return [*(shares[name] for name in COLUMNS[:4]), *by_measure[["amplitude", "correlation"]]]


def print_rates(*labels, rates):
    print_row(*labels, *("" if np.isnan(rate) else rate for rate in np.mean(rates, axis=0)))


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


def loaded(series, atlas=None):
    """Build a cohort as the loaders do, so that their default z-scoring is part of the test."""
    runs = [RunSeries(f"sub-{row:04}", "", "", own.copy) for row, own in enumerate(series)]
    labels = list(atlas.parcels["name"]) if atlas else list(map(str, range(series[0].shape[1])))
    return build_cohort(runs, labels=labels, atlas=atlas, standardize="zscore", timing="free")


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
    "50 with half the volumes against 50": two_groups(50, 50, kept=0.5),
}


def analyse(design, rng, loadings, slopes):
    """Draw a cohort, fit it, and test x beside a covariate that is related to it."""
    families, x, noise, kept = design(rng)
    table = pd.DataFrame({"x": 1.0 * x, "other": rng.standard_normal(len(x)) + x / 2})
    series = draw_people(rng, loadings, families, noise, (x - x.mean())[:, None, None] * slopes)
    lengths = np.broadcast_to(N_TIMES * kept, x.shape).astype(int)
    cohort = loaded([own[:length] for own, length in zip(series, lengths, strict=True)])
    model = FunFMC(n_clusters=N_CLUSTERS, n_jobs=1).fit(cohort, groups=families)
    return model, model.regress(cohort, "x + other", table)


def draw_loadings(rng):
    return make_fmri_like(
        1, 1, n_parcels=N_PARCELS, n_clusters=N_CLUSTERS, random_state=rng
    ).loadings


def with_no_effect(design, seed):
    rng = np.random.default_rng(seed)
    return false_rates(analyse(design, rng, draw_loadings(rng), 0)[1])


def coverage(design, seed):
    rng = np.random.default_rng(seed)
    loadings = draw_loadings(rng)
    slopes = SLOPE * rng.choice([-1.0, 0, 0, 0, 1], loadings.shape)
    planted = slopes != 0
    # Loadings are defined up to a mixing of the clusters, so the slopes are planted outside it.
    slopes -= loadings @ np.linalg.lstsq(loadings, slopes)[0]
    model, found = analyse(design, rng, loadings, slopes)
    # The fit has its own order, signs and units.
    units = result_of(model).units[:, None]
    mixing = np.linalg.lstsq(loadings / units, model.loadings_)[0]
    truth = (slopes / units @ mixing).ravel()
    tests = found.loadings.query("term == 'x'")
    covered = ((tests["ci_low"] <= truth) & (truth <= tests["ci_high"])).to_numpy()
    return covered[planted[:, np.abs(mixing).argmax(axis=0)].ravel()].mean()


def simulated(args):
    print_header("design", *COLUMNS[:2], *COLUMNS[3:], "planted slopes covered")
    for name, design in DESIGNS.items():
        rates = np.delete(np.mean(over_seeds(partial(with_no_effect, design), args), axis=0), 2)
        print_row(name, *rates, np.mean(over_seeds(partial(coverage, design), args, share=0.2)))


def permuted(args):
    folder = Path(os.environ["FUNFMC_TEST_DATA"], "cohorts")
    cohort = load_timeseries(
        folder / "cni_rest.npz", participants_file=folder / "cni_participants.tsv"
    )
    table, families = cohort.participants, np.arange(len(cohort))
    formula = read_formula("age + sex + diagnosis", table)
    people = measure_people(result_of(FunFMC(n_clusters=5).fit(cohort)), cohort)

    def once(seed):
        shuffled = table.sample(frac=1, random_state=seed).set_axis(table.index)
        return false_rates(regress_people(people, formula, shuffled, families))

    print_header("CNI rest, variables permuted", *COLUMNS)
    print_rates("K = 5", rates=over_seeds(once, args))


def raw_series(name):
    cohort = real_cohort(name)
    with np.load(Path(os.environ["FUNFMC_TEST_DATA"], "cohorts", f"{name}.npz")) as archive:
        return archive["timeseries"][np.isin(archive["subjects"], cohort.subjects)].astype(float)


def degraded(args):
    """Degrade a random half of the people. The model is fitted to one such mixture."""
    print_header("cohort", "K", "one half has", *COLUMNS)
    for name, k in [("cni_rest", 5), ("cni_rest", 17), ("song_rest1", 5)]:
        series, real = raw_series(name), real_cohort(name)
        noise_share = FunFMC(n_clusters=k).fit(real).subject_table(real)["noise_share"].to_numpy()
        sd = np.sqrt((1.5**2 - 1) * noise_share)[:, None, None] * series.std(axis=1, keepdims=True)
        rng, n_rows, half = np.random.default_rng(0), len(series), series.shape[1] // 2
        starts = rng.integers(half + 1, size=n_rows)
        versions = {
            "1.5 × the noise": series + sd * rng.standard_normal(series.shape),
            "half the volumes": [own[t : t + half] for own, t in zip(series, starts, strict=True)],
        }
        for fault, worse in versions.items():
            # Rows from n_rows on are the degraded copies. No analysis has both of one person.
            both = loaded([*series, *worse], atlas=real.atlas)
            model = FunFMC(n_clusters=k).fit(
                both[np.arange(n_rows) + np.arange(n_rows) % 2 * n_rows]
            )
            once = partial(mixture, measure_people(result_of(model), both))
            print_rates(name, k, fault, rates=over_seeds(once, args, share=0.5))


def mixture(people, seed):
    is_worse = np.random.default_rng(seed).permutation(len(people.loadings) // 2) % 2
    table = pd.DataFrame({"x": np.r_[np.where(is_worse, np.nan, 0), np.where(is_worse, 1, np.nan)]})
    return false_rates(
        regress_people(people, read_formula("x", table), table, np.arange(len(table)))
    )


def lengths(args):
    full = real_cohort("cni_rest")
    series, reference = raw_series("cni_rest"), FunFMC(n_clusters=5).fit(full)

    def once(seed):
        cuts = np.random.default_rng(seed).integers(60, 123, len(series))
        cohort = loaded([own[:cut] for own, cut in zip(series, cuts, strict=True)])
        model = FunFMC(n_clusters=5, n_jobs=1).fit(cohort)
        return len(cohort), match_clusters(reference.loadings_, model.loadings_).agreement

    kept, agreement = np.transpose(over_seeds(once, args, share=0.025))
    print_header("CNI rest cut to 60–122 volumes", "fewest kept", "lowest agreement at K = 5")
    print_row(f"{len(kept)} draws", f"{kept.min():.0f} of {len(full)}", agreement.min())


def main():
    parts = {part.__name__: part for part in (simulated, permuted, degraded, lengths)}
    parser = parser_for(__doc__, replicates=200)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    args = parser.parse_args()
    for name in args.parts or parts:
        parts[name](args)


if __name__ == "__main__":
    main()
