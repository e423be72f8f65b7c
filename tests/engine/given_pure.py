from funfmc_neuro._engine.clusters import Anchored
from funfmc_neuro._engine.curves import PAPER_N_BASIS, Basis, Curves
from funfmc_neuro._engine.methods import METHODS


def solve_given_pure(series, pure, method):
    curves = Curves.of(series).centred()
    return METHODS[method].solve(
        curves, Basis.for_runs(curves.run_lengths, PAPER_N_BASIS), Anchored.by_pure_sets(pure, pure)
    )
