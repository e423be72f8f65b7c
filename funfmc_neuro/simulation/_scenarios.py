"""The simulations of Mishra, Tan and Hsing."""

from typing import Literal

import numpy as np

from .._errors import InputError
from ._model import Simulation, draw_loadings, observe

_TIMES = np.linspace(0, 1, 100)
_MATERN_SCALES = (5.0, 1.0, 0.1)


def make_scenario(
    name: Literal["I", "II", "overlapping", "III", "IV"],
    n_subjects: int,
    *,
    n_parcels: int | None = None,
    random_state: int | np.random.Generator | None = 0,
) -> Simulation:
    """Draw one replicate of a simulation from the funFMC paper.

    Parameters
    ----------
    name : {"I", "II", "overlapping", "III", "IV"}
        ``"I"`` has three disjoint clusters of Matérn curves, ``"II"`` two disjoint clusters of
        Fourier curves, and ``"overlapping"`` three Matérn factors with mixed parcels. These have
        100 time points. ``"III"`` and ``"IV"`` have five correlated scalar factors.
    n_subjects : int
        Sample size.
    n_parcels : int, optional
        By default the paper's: 100, 50, 60, 60 and 100, in the order above.
    random_state : int, numpy.random.Generator or None, default=0
        Seeds the loadings, the noise variances and the data. The first two do not depend on
        `n_subjects`.

    Returns
    -------
    Simulation
        The series, with the true loadings and the paper's membership threshold.
    """
    scenarios = {
        "I": (_scenario_one, 100),
        "II": (_scenario_two, 50),
        "overlapping": (_overlapping, 60),
        "III": (_scenario_three, 60),
        "IV": (_scenario_four, 100),
    }
    if name not in scenarios:
        raise InputError(f"No scenario is named {name!r}. Use one of: {', '.join(scenarios)}.")
    draw, default_parcels = scenarios[name]
    return draw(np.random.default_rng(random_state), n_subjects, n_parcels or default_parcels)


def _scenario_one(rng: np.random.Generator, n_subjects: int, n_parcels: int) -> Simulation:
    loadings = np.eye(3)[rng.permutation(n_parcels) % 3]
    return Simulation(_observe_matern(rng, n_subjects, loadings), loadings, threshold=0.9)


def _overlapping(rng: np.random.Generator, n_subjects: int, n_parcels: int) -> Simulation:
    loadings = draw_loadings(rng, n_parcels, np.tile([1, -1], (3, 5)), [2, 3])
    return Simulation(_observe_matern(rng, n_subjects, loadings), loadings)


def _observe_matern(rng: np.random.Generator, n_subjects: int, loadings: np.ndarray) -> np.ndarray:
    """Observe three independent Gaussian processes with Matérn kernels of smoothness 3/2."""
    noise_variance = rng.uniform(1, 3, len(loadings))
    factors = []
    for scale in _MATERN_SCALES:
        distance = np.sqrt(3) * np.abs(_TIMES[:, None] - _TIMES) / scale
        root = np.linalg.cholesky((1 + distance) * np.exp(-distance) + 1e-10 * np.eye(len(_TIMES)))
        factors.append(rng.standard_normal((n_subjects, len(_TIMES))) @ root.T)
    return observe(rng, np.stack(factors, axis=-1), loadings, noise_variance)


def _scenario_two(rng: np.random.Generator, n_subjects: int, n_parcels: int) -> Simulation:
    order = np.arange(1, 101)
    variances = np.where(order <= 3, 1 / (order + 1), 1 / (order + 1) ** 2)
    phase = 2 * np.pi * ((order + 1) // 2) * _TIMES[:, None]
    modes = np.sqrt(2 * variances) * np.where(order % 2, np.sin(phase), np.cos(phase))

    loadings = np.eye(2)[(np.arange(n_parcels) >= n_parcels // 2).astype(int)]
    shared_scores = np.sqrt(0.8) * rng.standard_normal((n_subjects, len(order), 2))
    scores = observe(rng, shared_scores, loadings, np.full(n_parcels, 0.2))
    first_mean = _TIMES * (1 - _TIMES)
    means = np.column_stack([first_mean, first_mean + modes[:, :3].sum(axis=1)])
    return Simulation(modes @ scores + means @ loadings.T, loadings, threshold=0.9)


def _scenario_three(rng: np.random.Generator, n_subjects: int, n_parcels: int) -> Simulation:
    lags = np.abs(np.arange(5)[:, None] - np.arange(5))
    return _scalars(rng, n_subjects, 0.5**lags, 2, np.full(n_parcels, 0.5))


def _scenario_four(rng: np.random.Generator, n_subjects: int, n_parcels: int) -> Simulation:
    lags = np.abs(np.arange(5)[:, None] - np.arange(5))
    variances = 2 + np.arange(5) / 4
    factor_covariance = (-0.3) ** lags * np.minimum.outer(variances, variances)
    return _scalars(rng, n_subjects, factor_covariance, 5, rng.uniform(1, 3, n_parcels))


def _scalars(
    rng: np.random.Generator,
    n_subjects: int,
    factor_covariance: np.ndarray,
    n_pure: int,
    noise_variance: np.ndarray,
) -> Simulation:
    signs = rng.choice([-1, 1], (5, n_pure))
    loadings = draw_loadings(rng, len(noise_variance), signs, [2, 3, 4, 5])
    factors = rng.standard_normal((n_subjects, 1, 5)) @ np.linalg.cholesky(factor_covariance).T
    return Simulation(
        observe(rng, factors, loadings, noise_variance),
        loadings,
        covariance=loadings @ factor_covariance @ loadings.T + np.diag(noise_variance),
    )
