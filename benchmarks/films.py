"""Whether made-up events fail on a real film, and a planted response is found in its cluster.

    FUNFMC_TEST_DATA=... python -m benchmarks.films [--replicates 200]

A set of events has one trial type, with random onsets. A planted response is added to the z-scored
parcels in proportion to one cluster's loadings, each cluster in turn.
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks._shared import parser_for, print_header, print_row, real_cohort
from funfmc_neuro import FunFMC
from funfmc_neuro._model.estimator import result_of
from funfmc_neuro._model.events import event_responses_of, read_events
from funfmc_neuro._model.inputs import read_data
from funfmc_neuro._model.shared_response import measure_viewers

# Events a minute, and the seconds that each lasts.
DESIGNS = {"brief": (3, 1), "rare": (0.4, 2), "scenes": (1, 15), "long scenes": (0.3, 60)}
PLANTED_SIZE = 0.15  # standard deviations of a pure parcel, for one of the regressor


def made_up(design, cohort, seed):
    rate, duration = DESIGNS[design]
    seconds = cohort.shape[1] * cohort.t_r
    onsets = np.random.default_rng(seed).uniform(0, seconds - duration, round(rate * seconds / 60))
    return pd.DataFrame({"onset": np.sort(onsets), "duration": duration})


def nulls(model, cohort, n_sets):
    people, families = measure_viewers(result_of(model), cohort, None)
    for design in DESIGNS:
        sets = (read_events(made_up(design, cohort, seed), people.data) for seed in range(n_sets))
        tables = [event_responses_of(people, regressors, families) for regressors in sets]
        rows = pd.concat(tables)
        print_row(
            f"{cohort.shape[1]} volumes, {design}",
            (rows["ci_low"] * rows["ci_high"] > 0).mean(),
            (rows["p"] < 0.05).mean(),
            (rows["p"] < 0.05).groupby(rows["cluster"]).mean().max(),
            np.mean([table["significant"].any() for table in tables]),
        )


def planted(model, cohort):
    found = []
    for cluster, loadings in enumerate(model.loadings_.T):
        events = made_up("brief", cohort, cluster)
        response = read_events(events, read_data(cohort)).to_numpy()
        series = cohort.timeseries + PLANTED_SIZE * response / response.std() * loadings
        table = model.event_responses(replace(cohort, timeseries=series), events)
        hits = table["significant"].to_numpy()
        is_largest = table["estimate"].argmax() == cluster
        found.append([hits[cluster], is_largest, np.delete(hits, cluster).mean()])
    print_row(f"{cohort.shape[1]} volumes", *np.mean(found, axis=0))


def main():
    args = parser_for(__doc__, replicates=200).parse_args()
    warnings.simplefilter("ignore")
    film = real_cohort("song_movie")
    model = FunFMC().fit(film)
    cohorts = film, replace(film, timeseries=film.timeseries[:, :300], run_lengths=())
    print_header("made-up events", "interval ≠ 0", "p < 0.05", "worst cluster", "any q ≤ 0.05")
    for cohort in cohorts:
        nulls(model, cohort, args.replicates)
    print_header("planted response", "found", "is the largest", "other clusters")
    for cohort in cohorts:
        planted(model, cohort)


if __name__ == "__main__":
    main()
