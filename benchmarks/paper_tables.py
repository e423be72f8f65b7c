"""Hold one method to its targets in the twelve cells of the paper's Tables 1-3.

    python -m benchmarks.paper_tables {published,stable,auto}

The exit status is 1 if a cell misses. `funfmc reproduce` gives the whole tables.
"""

import sys
from functools import partial

import numpy as np

from benchmarks._shared import over_seeds, parser_for, print_header, print_row
from funfmc_neuro._app.replicates import CELLS, MEASURES, SCENARIOS, measure
from funfmc_neuro._app.reproduce import REPORTED
from funfmc_neuro.simulation import make_scenario


def replicate(method, cell, seed):
    scenario = SCENARIOS[cell.table]
    sample = make_scenario(scenario, cell.n_subjects, n_parcels=cell.n_parcels, random_state=seed)
    return measure(method, sample, seed)


def targets(method, cell):
    """Give the least Rand index, and the least share of replicates with the right K."""
    if method != "published":
        return 0.995, 0.95
    papers_index = REPORTED[cell.table, cell.n_parcels, cell.n_subjects, method][2][0]
    return papers_index - 0.03, 0.7 if cell.n_subjects == 50 else 0.9


def main():
    parser = parser_for(__doc__, replicates=50)
    parser.add_argument("method", choices=["published", "stable", "auto"])
    args = parser.parse_args()
    print_header("table", "p", "n", "Rand index", "target", "K right", "target")
    missed = False
    for cell in CELLS:
        scores = np.mean(over_seeds(partial(replicate, args.method, cell), args), axis=0)
        index, k_right = (scores[MEASURES.index(name)] for name in ("rand_index", "k_right"))
        least_index, least_right = targets(args.method, cell)
        missed |= index < least_index or k_right < least_right
        sizes = cell.table, cell.n_parcels, cell.n_subjects
        print_row(*sizes, index, least_index, k_right, least_right)
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
