"""A Gaussian mixture whose clusters lie near subspaces of their own, fitted by EM.

Cluster k has variances a along d_k orthogonal axes, and variance b along all others (Bouveyron
and Jacques, 2011). Points come in the coordinates of the space that they span, and `n_features`
is the dimension of the whole space, whose other coordinates are zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

MODELS = ("AkjBkQkDk", "AkBkQkDk", "ABkQkDk", "AkjBQkDk")

_SCREE_THRESHOLD = 0.2  # The R package's default.
_NEGLIGIBLE = 1e-8  # A variance under this share of the largest is rounding error.
_MIN_SIZE = 2
_TOLERANCE = 1e-9  # On the mean log-likelihood of a point.
_MAX_STEPS = 200
_MAX_SCREE_TESTS = 10


class CollapsedError(ArithmeticError):
    """A cluster emptied or lost its noise, or its subspace holds less variance than its noise."""


class Spectrum(NamedTuple):
    """A cluster's weighted mean and principal components, the largest first."""

    share: float
    mean: np.ndarray
    variances: np.ndarray
    axes: np.ndarray


class Component(NamedTuple):
    """One Gaussian of the mixture."""

    share: float
    mean: np.ndarray
    axes: np.ndarray
    signal: np.ndarray
    noise: float


@dataclass(frozen=True)
class Mixture:
    """A fitted mixture, with the log-likelihood after each step of its last run of EM."""

    model: str
    components: list[Component]
    responsibilities: np.ndarray
    log_likelihoods: list[float]
    bic: float


def fit_mixture(points: np.ndarray, n_features: int, start: np.ndarray, model: str) -> Mixture:
    """Alternate the scree test and EM from the responsibilities `start`, until dimensions settle.

    The dimensions stay fixed within a run of EM, which therefore never lowers the likelihood.
    """
    dimensions = _scree_dimensions(points, start)
    for _ in range(_MAX_SCREE_TESTS):
        mixture = run_em(points, n_features, start, model, dimensions)
        start, previous = mixture.responsibilities, dimensions
        dimensions = _scree_dimensions(points, start)
        if dimensions == previous:
            break
    return mixture


def run_em(
    points: np.ndarray, n_features: int, start: np.ndarray, model: str, dimensions: list[int]
) -> Mixture:
    """Maximise the likelihood with the subspaces' dimensions given."""
    responsibilities = start
    history: list[float] = []
    for _ in range(_MAX_STEPS):
        components = _maximise(_spectra(points, responsibilities), n_features, model, dimensions)
        joint = np.column_stack([_log_joint(points, n_features, each) for each in components])
        marginal = logsumexp(joint, axis=1, keepdims=True)
        responsibilities = np.exp(joint - marginal)
        history.append(float(marginal.sum()))
        if len(history) > 1 and abs(history[-1] - history[-2]) < _TOLERANCE * len(points):
            break
    penalty = count_parameters(model, n_features, dimensions) * np.log(len(points))
    return Mixture(model, components, responsibilities, history, bic=penalty - 2 * history[-1])


def count_parameters(model: str, n_features: int, dimensions: list[int]) -> int:
    """Count the shares, means, axes, dimensions and variances that `model` leaves free."""
    n_clusters = len(dimensions)
    n_axes = sum(d * n_features - d * (d + 1) // 2 for d in dimensions)
    n_variances = {
        "AkjBkQkDk": sum(dimensions) + n_clusters,
        "AkBkQkDk": 2 * n_clusters,
        "ABkQkDk": 1 + n_clusters,
        "AkjBQkDk": sum(dimensions) + 1,
    }[model]
    return n_clusters - 1 + n_clusters * n_features + n_axes + n_clusters + n_variances


def scree_test(variances: np.ndarray) -> int:
    """Find the last large drop in descending `variances` (Cattell), leaving some for the noise."""
    drops = -np.diff(variances[variances > _NEGLIGIBLE * variances[0]])
    if not drops.size:
        raise CollapsedError
    return int(np.flatnonzero(drops >= _SCREE_THRESHOLD * drops.max())[-1]) + 1


def _scree_dimensions(points: np.ndarray, responsibilities: np.ndarray) -> list[int]:
    return [scree_test(spectrum.variances) for spectrum in _spectra(points, responsibilities)]


def _spectra(points: np.ndarray, responsibilities: np.ndarray) -> list[Spectrum]:
    spectra = []
    for weights in responsibilities.T:
        size = weights.sum()
        if size < _MIN_SIZE:
            raise CollapsedError
        mean = weights @ points / size
        scaled = (points - mean) * np.sqrt(weights / size)[:, None]
        variances, axes = np.linalg.eigh(scaled.T @ scaled)
        spectra.append(Spectrum(size / len(points), mean, variances[::-1], axes[:, ::-1]))
    return spectra


def _maximise(
    spectra: list[Spectrum], n_features: int, model: str, dimensions: list[int]
) -> list[Component]:
    """Take the M step: each variance is the mean of the eigenvalues that `model` ties together."""
    shares = np.array([spectrum.share for spectrum in spectra])
    sizes = np.array(dimensions)
    signals = [s.variances[:d] for s, d in zip(spectra, dimensions, strict=True)]
    inside = np.array([signal.sum() for signal in signals])
    outside = np.array([spectrum.variances.sum() for spectrum in spectra]) - inside
    noises = outside / (n_features - sizes)
    if model == "AkBkQkDk":
        signals = [np.full_like(signal, signal.mean()) for signal in signals]
    elif model == "ABkQkDk":
        signals = [np.full(d, shares @ inside / (shares @ sizes)) for d in dimensions]
    elif model == "AkjBQkDk":
        noises[:] = shares @ outside / (n_features - shares @ sizes)

    components = []
    for spectrum, signal, noise in zip(spectra, signals, noises, strict=True):
        # The leading axes maximise the likelihood only while a > b.
        if not _NEGLIGIBLE * signal[0] < noise * n_features or signal[-1] < noise:
            raise CollapsedError
        axes = spectrum.axes[:, : len(signal)]
        components.append(Component(spectrum.share, spectrum.mean, axes, signal, noise))
    return components


def _log_joint(points: np.ndarray, n_features: int, component: Component) -> np.ndarray:
    """Give the log of the component's share times its density at each point."""
    share, mean, axes, signal, noise = component
    centred = points - mean
    inside = (centred @ axes) ** 2
    outside = (centred**2).sum(axis=1) - inside.sum(axis=1)
    distance = inside @ (1 / signal) + outside / noise
    log_determinant = np.log(signal).sum() + (n_features - len(signal)) * np.log(noise)
    return np.log(share) - (distance + log_determinant + n_features * np.log(2 * np.pi)) / 2
