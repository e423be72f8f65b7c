from funfmc_neuro._engine import METHODS, PAPER_N_BASIS, Anchored, Basis, Curves


def solve_given_pure(series, pure, method):
    curves = Curves.of(series).centred()
    return METHODS[method].solve(
        curves, Basis.for_runs(curves.run_lengths, PAPER_N_BASIS), Anchored.by_pure_sets(pure, pure)
    )
