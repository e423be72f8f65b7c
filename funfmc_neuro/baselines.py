"""The two methods that the paper compares funFMC with. Each puts a parcel in one cluster."""

import contextlib
import logging
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp
from sklearn.cluster import KMeans

from ._engine.curves import PAPER_N_BASIS, SPLINE_ORDER, Basis
from ._support.errors import InputError, NoClustersError
from ._support.limits import check_size

__all__ = ["functional_kmeans", "funhddc"]

MODELS = ("AkjBkQkDk", "AkBkQkDk", "ABkQkDk", "AkjBQkDk")

_SCREE_THRESHOLD = 0.2  # The R package's default.
_NEGLIGIBLE = 1e-8  # A variance under this share of the largest is rounding error.
_MIN_SIZE = 2
_TOLERANCE = 1e-9  # On the mean log-likelihood of a point.
_MAX_STEPS = 200
_MAX_SCREE_TESTS = 10
_N_STARTS = 10

_logger = logging.getLogger(__name__)


def functional_kmeans(
    curves: ArrayLike, n_clusters: int, *, n_init: int = 10, random_state: int | None = 0
) -> np.ndarray:
    """Cluster parcels by k-means on the L² distance between their curves.

    The squared distance between two parcels is the integral of their squared difference, by the
    trapezoidal rule, summed over subjects.

    Parameters
    ----------
    curves : array-like of shape (n_subjects, n_times, n_parcels)
        Series on equally spaced time points.
    n_clusters : int
        The number of clusters.
    n_init : int, default=10
        The number of starts, each from parcels drawn at random. The tightest result is kept.
    random_state : int or None, default=0
        Seeds the starts.

    Returns
    -------
    labels : ndarray of shape (n_parcels,)
        Each parcel's cluster, from 0.

    Examples
    --------
    >>> from funfmc_neuro.simulation import make_scenario
    >>> labels = functional_kmeans(make_scenario("II", 50).timeseries, 2)
    >>> np.bincount(labels).tolist()
    [25, 25]
    """
    _check_count("n_init", n_init, 1)
    points = l2_points(_check_curves(curves, n_clusters))
    kmeans = KMeans(n_clusters, init="random", n_init=n_init, random_state=random_state)
    return kmeans.fit_predict(points)


def funhddc(
    curves: ArrayLike,
    n_clusters: int,
    *,
    n_basis: int = PAPER_N_BASIS,
    random_state: int | None = 0,
) -> np.ndarray:
    """Cluster parcels with a reimplementation of funHDDC.

    Each cluster is a Gaussian over the parcels' B-spline coefficients, with large variances in a
    subspace of its own and one small variance outside it (Bouveyron and Jacques, 2011; Schmutz
    et al., 2020). EM starts from k-means, and Cattell's scree test at 0.2 sets each subspace's
    dimension. Of the models AkjBkQkDk, AkBkQkDk, ABkQkDk and AkjBQkDk, the one with the lowest
    BIC is kept, and logged. The results have not been compared with the R package's.

    Parameters
    ----------
    curves : array-like of shape (n_subjects, n_times, n_parcels)
        Series on equally spaced time points.
    n_clusters : int
        The number of clusters.
    n_basis : int, default=10
        The number of cubic B-splines for each curve. Shorter series stand for themselves.
    random_state : int or None, default=0
        Seeds k-means.

    Returns
    -------
    labels : ndarray of shape (n_parcels,)
        Each parcel's most probable cluster, from 0.

    Raises
    ------
    NoClustersError
        If a cluster collapses under all four models.
    """
    curves = _check_curves(curves, n_clusters)
    _check_count("n_basis", n_basis, SPLINE_ORDER)
    coefficients = Basis.for_runs((curves.shape[1],), n_basis).project(curves)
    points = parcel_points(coefficients)
    labels = KMeans(n_clusters, n_init=_N_STARTS, random_state=random_state).fit_predict(points)
    mixture = best_mixture(points, coefficients[..., 0].size, np.eye(n_clusters)[labels])
    _logger.info("funHDDC chose the model %s, with a BIC of %.1f.", mixture.model, mixture.bic)
    return mixture.responsibilities.argmax(axis=1)


# Parcels as points in a Euclidean space, which is all that either baseline sees of them.


def _check_curves(curves: ArrayLike, n_clusters: int) -> np.ndarray:
    """Return `curves` as floats, if their parcels can be put into `n_clusters` clusters."""
    try:
        curves = np.asarray(curves, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            "The curves are not one array of numbers. Give every subject the same time points "
            "and parcels; for a Cohort, pass its timeseries."
        ) from error
    if curves.ndim != 3 or curves.shape[0] < 1 or curves.shape[1] < 2:
        raise InputError(
            f"The curves have shape {curves.shape}. "
            "Give (n_subjects, n_times, n_parcels), with at least two time points."
        )
    n_subjects, n_times, n_parcels = curves.shape
    check_size("The array", n_subjects=n_subjects, n_times=n_times, n_parcels=n_parcels)
    if not np.isfinite(curves).all():
        raise InputError("The curves hold NaN or infinite values. Drop those parcels or subjects.")
    _check_count("n_clusters", n_clusters, 1)
    if n_clusters > n_parcels:
        raise InputError(f"n_clusters is {n_clusters}, for {n_parcels} parcels. Ask for fewer.")
    return curves


def _check_count(name: str, count: int, least: int) -> None:
    """Refuse an option that is not a whole number of at least `least`."""
    if not isinstance(count, Integral) or count < least:
        raise InputError(f"{name} is {count!r}. Give a whole number, {least} or more.")


def l2_points(curves: np.ndarray) -> np.ndarray:
    """Give one point for each parcel, such that Euclidean distances are L² distances."""
    n_times = curves.shape[1]
    weights = np.full(n_times, 1 / (n_times - 1))
    weights[[0, -1]] /= 2
    return parcel_points(curves * np.sqrt(weights)[:, None])


def parcel_points(coordinates: np.ndarray) -> np.ndarray:
    """Rotate parcels from (n_subjects, n_coordinates, p) into the space that they span.

    The result is (p, at most p) and keeps every distance, so that later work does not grow with
    the number of subjects.
    """
    stacked = coordinates.reshape(-1, coordinates.shape[-1])
    stacked = stacked - stacked.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(stacked.T @ stacked)
    points = axes * np.sqrt(variances.clip(min=0))
    return points[:, -len(stacked) :]


# A Gaussian mixture whose clusters lie near subspaces of their own, fitted by EM.
#
# Cluster k has variances a along d_k orthogonal axes, and variance b along all others (Bouveyron
# and Jacques, 2011). Points come in the coordinates of the space that they span, and `n_features`
# is the dimension of the whole space, whose other coordinates are zero.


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


def best_mixture(points: np.ndarray, n_features: int, start: np.ndarray) -> Mixture:
    """Take the lowest BIC among the models that do not collapse, as the paper does."""
    mixtures = []
    for model in MODELS:
        with contextlib.suppress(CollapsedError):
            mixtures.append(fit_mixture(points, n_features, start, model))
    if not mixtures:
        raise NoClustersError(
            f"Under all four of funHDDC's models, one of the {start.shape[1]} clusters has too few "
            "distinct parcels to estimate its noise. Ask for fewer clusters."
        )
    return min(mixtures, key=lambda mixture: mixture.bic)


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
