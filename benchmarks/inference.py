"""Coverage of the 95% intervals, and error rates of the corrections, from whole fits.

    python -m benchmarks.inference

Every replicate searches for its own pure parcels. `stable` is told K. `published` is scored where
it finds the right K. Parcels take the networks of Schaefer100-7. Tests on people are
measured in benchmarks.people.
"""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from benchmarks._shared import over_seeds, parser_for, print_header, print_row
from funfmc_neuro import Cohort, FunFMC, load_atlas, match_clusters
from funfmc_neuro.simulation import make_fmri_like, make_scenario

ATLAS = load_atlas("Schaefer100-7")
CORRECTIONS = ("fdr_bh", "fdr_by", "fdp", "max_z")


def scenario(name, n_subjects, seed):
    return make_scenario(name, n_subjects, n_parcels=100, random_state=seed), None


def broadband(n_subjects, n_times, seed):
    return make_fmri_like(n_subjects, n_times, n_parcels=100, random_state=seed), None


def heavy_tailed(seed):
    """Scale each subject's factors so that they follow Student's t with 5 degrees of freedom."""
    rng = np.random.default_rng(seed)
    truth = make_fmri_like(250, 10, n_parcels=100, n_clusters=3, noise=0, random_state=rng)
    series = truth.timeseries * np.sqrt(3 / rng.chisquare(5, (250, 1, 1)))
    return replace(truth, timeseries=series + 0.7 * rng.standard_normal(series.shape)), None


def twins(declared, seed):
    """Make pairs of subjects whose factors and noise both correlate at 0.8."""
    truth, _ = scenario("overlapping", 375, seed)
    shared, own = np.split(truth.timeseries, [125])
    series = np.sqrt(0.8) * np.repeat(shared, 2, axis=0) + np.sqrt(0.2) * own
    return replace(truth, timeseries=series), np.arange(250) // 2 if declared else None


# Each with its share of the replicates.
DESIGNS = {
    "overlapping, n = 250": (partial(scenario, "overlapping", 250), 0.5),
    "III, n = 5,000": (partial(scenario, "III", 5000), 0.5),
    "IV, n = 5,000": (partial(scenario, "IV", 5000), 0.5),
    "heavy tails, n = 250": (heavy_tailed, 1),
    "125 pairs of twins, declared": (partial(twins, True), 0.5),
    "the same, not declared": (partial(twins, False), 0.1),
    "broadband, n = 30, m = 200": (partial(broadband, 30, 200), 1),
    "broadband, n = 878, m = 290": (partial(broadband, 878, 290), 0.15),
}


def fit(design, method, seed):
    """Return the model, and the truth in the model's order and signs."""
    truth, groups = design(seed)
    n_subjects, n_clusters = len(truth.timeseries), truth.loadings.shape[1]
    cohort = Cohort(
        truth.timeseries, list(map(str, range(n_subjects))), list(ATLAS.parcels["name"]), ATLAS
    )
    options = {"n_clusters": n_clusters, "n_splits": 1} if method == "stable" else {}
    # These checks would stop the heavy tails, and the twins who are not declared.
    model = FunFMC(method, accept=["scales", "copies"], **options).fit(cohort, groups=groups)
    planted = (
        match_clusters(model, truth.loadings).loadings if model.n_clusters_ == n_clusters else None
    )
    return model, planted


def covered(table, truth):
    inside = (table["ci_low"] <= truth) & (truth <= table["ci_high"])
    return inside[table["se"] > 0].mean()


def coverages(design, method, seed):
    model, planted = fit(design, method, seed)
    if planted is None:
        return [np.nan] * 4
    loadings, networks, sides = (
        model.inference(),
        model.network_inference(),
        model.laterality_inference(),
    )
    cells = [ATLAS.parcels["network"], ATLAS.parcels["hemisphere"]]
    means = pd.DataFrame(planted).groupby(cells).mean().stack()

    def true_means(table, hemisphere):
        hemispheres = np.broadcast_to(hemisphere, len(table))
        return means[
            list(zip(table["network"], hemispheres, table["cluster"] - 1, strict=True))
        ].to_numpy()

    return [
        covered(loadings, planted[loadings["index"] - 1, loadings["cluster"] - 1]),
        covered(networks, true_means(networks, networks["hemisphere"])),
        covered(sides, true_means(sides, "L") - true_means(sides, "R")),
        any("Self-products" in text for text in model.warnings_),
    ]


def error_rates(seed):
    """Give each correction's share of false discoveries among the loadings."""
    model, planted = fit(partial(broadband, 30, 60), "stable", seed)
    rates = []
    for correction in CORRECTIONS:
        found = model.inference(correction=correction).query("significant")
        false = planted[found["index"] - 1, found["cluster"] - 1] == 0
        rates.append(false.any() if correction == "max_z" else false.mean())
    return rates


def mean_and_error(values):
    values = pd.Series(values, dtype=float)
    return f"{values.mean():.3f} ± {values.sem():.3f}" if values.count() > 1 else "–"


def main():
    parser = parser_for(__doc__, replicates=100)
    parser.add_argument("--methods", nargs="*", default=["stable", "published"])
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "Self-products")
    for method in args.methods:
        print_header(f"`{method}`", "replicates", "loadings", "network means", "L − R", "warned")
        for name, (design, share) in DESIGNS.items():
            results = pd.DataFrame(
                over_seeds(partial(coverages, design, method), args, share), dtype=float
            )
            scored = f"{results[0].count()} of {len(results)}"
            print_row(
                name, scored, *(mean_and_error(results[k]) for k in range(3)), int(results[3].sum())
            )

    print_header("correction at 0.05", "error rate among loadings")
    rates = np.array(over_seeds(error_rates, args, share=6))
    for correction, column in zip(CORRECTIONS, rates.T, strict=True):
        print_row(f"`{correction}`", mean_and_error(column))


if __name__ == "__main__":
    main()
