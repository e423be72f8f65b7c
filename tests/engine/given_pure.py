from funfmc_neuro._engine import published
from funfmc_neuro._engine.curves import PAPER_N_BASIS, Basis, Curves
from funfmc_neuro._model.storage import solve_as_first_stable


def solve_given_pure(series, pure, method, n_basis=PAPER_N_BASIS):
    curves = Curves.of(series).centred()
    basis = Basis.for_runs(curves.run_lengths, n_basis)
    if method == "stable":
        return solve_as_first_stable(curves, basis, pure, pure)
    return published.solve_given_pure(curves, basis, pure)
