"""The paper, transcribed literally: m × m kernels, and a loop wherever it has an index."""

import itertools

import numpy as np
from scipy.interpolate import make_lsq_spline


def smooth(timeseries, n_basis):
    n_times = timeseries.shape[1]
    if n_times == 1:
        return timeseries
    knots = np.r_[0, 0, 0, np.linspace(0, 1, n_basis - 2), 1, 1, 1]
    times = np.linspace(0, 1, n_times)
    return make_lsq_spline(times, timeseries, knots, k=3, axis=1)(times)


def covariance_kernels(timeseries, n_basis=10, weights=None):
    """Σ[i, j] as an m × m matrix over m − 1, so that matrix norms are operator norms."""
    curves = smooth(timeseries, n_basis)
    n_subjects, n_times, _ = curves.shape
    weights = np.full(n_subjects, 1 / n_subjects) if weights is None else weights
    curves = curves - np.tensordot(weights, curves, axes=1)
    kernels = np.einsum("l,lsi,ltj->ijst", weights, curves, curves, optimize=True)
    return kernels / max(n_times - 1, 1)


def norm(kernel):
    return np.linalg.svd(kernel, compute_uv=False)[0]


def algorithm_one(sigma, delta, merge="union"):
    parcels = range(len(sigma))
    norms = [[norm(sigma[i, j]) for j in parcels] for i in parcels]
    maxima = [max(norms[i][j] for j in parcels if j != i) for i in parcels]
    sets = []
    for i in parcels:
        near = {j for j in parcels if j != i and maxima[i] - norms[i][j] <= 2 * delta}
        if not all(abs(maxima[j] - norms[i][j]) <= 2 * delta for j in near):
            continue
        new = near | {i}
        overlapping = [members for members in sets if members & new]
        if merge == "union":
            sets = [members for members in sets if not members & new] + [new.union(*overlapping)]
        elif overlapping:
            overlapping[0] &= new
        else:
            sets.append(new)
    sets = sorted(sorted(members) for members in sets if len(members) > 1)

    pure = np.zeros((len(sigma), len(sets)))
    for a, members in enumerate(sets):
        s = members[0]
        for i in members:
            adds = norm(sigma[s, s] + sigma[s, i]) > norm(sigma[s, s] - sigma[s, i])
            pure[i, a] = 1 if adds else -1
    return pure


def factor_covariance(sigma, pure):
    sets = [np.flatnonzero(column) for column in pure.T]
    c = np.zeros((len(sets), len(sets), *sigma.shape[2:]))
    for a, b in itertools.product(range(len(sets)), repeat=2):
        pairs = [(i, j) for i in sets[a] for j in sets[b] if i != j]
        c[a, b] = sum(pure[i, a] * pure[j, b] * sigma[i, j] for i, j in pairs) / len(pairs)
    return c


def algorithm_two(sigma, pure, method="published"):
    c = factor_covariance(sigma, pure)
    u = np.einsum("ki,ijst->kjst", np.linalg.inv(pure.T @ pure) @ pure.T, sigma)
    if method == "published":
        loadings = np.linalg.solve(
            np.einsum("ksab,ktab->st", c, c), np.einsum("ksab,kjab->sj", c, u)
        )
    else:
        loadings = np.linalg.solve(np.einsum("ksaa->ks", c), np.einsum("kjaa->kj", u))
    return np.where(pure.any(axis=1)[:, None], pure, loadings.T)


def validation_loss(held_out, training, delta):
    pure = algorithm_one(training, delta)
    fitted = np.einsum("ia,abst,jb->ijst", pure, factor_covariance(training, pure), pure)
    pairs = list(itertools.permutations(np.flatnonzero(pure.any(axis=1)), 2))
    return np.sqrt(np.mean([(norm(held_out[pair]) - norm(fitted[pair])) ** 2 for pair in pairs]))
