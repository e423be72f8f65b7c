"""The table of checks, which holds every verdict on a fit. Each method puts its own together.

A cluster is *reproducible* when two halves of the subjects agree on it. A number of clusters
*replicates* when even its weakest cluster meets a stricter mark, which the choice of K and the
intervals need.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._support.wording import some
from .clusters import REPRODUCIBLE, Fit
from .covariance import TARGET_SHARE

REPLICATES = 0.85
BEYOND_CHANCE = 3.5  # in standard deviations of the covariance of independent parcels

FEWER_CLUSTERS = "Lower n_clusters (`--n-clusters`), or add subjects."

_LEAST_EXPLAINED = 0.5  # a rule of thumb
_ILL_CONDITIONED = 100
_UNIFORM_COSINE = 0.9
_MAX_LISTED = 5


@dataclass(frozen=True, kw_only=True)
class Check:
    """One row of the table: a value, the mark that it should meet, and what to do if it fails."""

    title: str
    value: float  # NaN if there were too few subjects to measure it
    shown: str
    meaning: str
    mark: float | None = None
    passed: bool | None = None  # None for a row that only informs
    remedy: str = ""
    finding: str = ""  # what a failure shows, in numbers
    warns: bool = False  # whether a failure is one of the fit's warnings
    caveat: str = ""  # if a failure bears on the tests, the short words that travel with them

    @property
    def failed(self) -> bool:
        """Whether the value was measured, and missed its mark."""
        return self.passed is not None and not self.passed and not np.isnan(self.value)

    @property
    def warning(self) -> str:
        """What to say of a failure."""
        return f"{self.finding} {self.remedy}"


class Tested(NamedTuple):
    """The estimates in one table of tests, with their bias and errors."""

    name: str
    bias: np.ndarray
    errors: np.ndarray

    @classmethod
    def loadings(cls, fit: Fit) -> "Tested":
        """Give the fit's own estimates."""
        return cls("loadings", fit.bias, fit.errors)


SEARCH_LEFT_OUT = Check(
    title="Intervals include the search",
    value=0,
    shown="No",
    passed=False,
    meaning="Whether intervals allow for other subjects giving other pure parcels.",
    finding="These intervals and tests leave out the search for pure parcels, so on real cohorts "
    "they are too narrow and find too much.",
    remedy="For ones that include it, fit again with method='stable'.",
    caveat="Intervals leave out the search for pure parcels, so they are too narrow.",
)


def replicating(weakest: ArrayLike, pure_covariance_z: ArrayLike, mark: float) -> np.ndarray:
    """Tell which numbers of clusters replicate, from the columns of a selection curve."""
    return (np.asarray(weakest) >= mark) & (np.asarray(pure_covariance_z) >= BEYOND_CHANCE)


def round_score(score: float) -> float:
    """Round a reproducibility to two places, but never up to a mark that it missed."""
    rounded = round(score, 2)
    is_lifted = any(score < mark <= rounded for mark in (REPRODUCIBLE, REPLICATES))
    return rounded - 0.01 if is_lifted else rounded


def check_reproducibility(fit: Fit, remedy: str) -> Check:
    """Ask that every cluster be reproducible."""
    scores = fit.reproducibility
    weak = np.flatnonzero(fit.is_tentative)
    named = [f"cluster {k + 1} ({round_score(scores[k]):.2f})" for k in weak]
    listed = some(named, _MAX_LISTED) if named else "none"
    return Check(
        title="Clusters are reproducible",
        value=scores.min(),
        shown=f"{round_score(scores.min()):.2f}",
        mark=REPRODUCIBLE,
        passed=not named,
        meaning="How alike the weakest cluster is in two halves of the subjects, from 0 to 1. It "
        f"should reach {REPRODUCIBLE}.",
        finding=f"{len(weak)} of {len(scores)} clusters are not reproducible between halves of the "
        f"subjects, with a cosine under {REPRODUCIBLE}: {listed}.",
        remedy=f"Do not interpret the weak clusters. {remedy}",
        warns=True,
    )


def check_factor_model(fit: Fit) -> dict[str, Check]:
    """Give the rows that are the same whichever method made the fit."""
    found = fit.diagnostics
    explained, separation = found["heldout_explained"], found["separation"]
    condition, kept = found["condition_number"], found["basis_share"]
    n_above = found["n_rows_above_one"]
    checks = {
        "heldout_explained": Check(
            title="Prediction of new subjects",
            value=explained,
            shown=f"{explained:z.0%}",
            mark=_LEAST_EXPLAINED,
            passed=explained >= _LEAST_EXPLAINED,
            meaning="The share of the covariance between parcels, in half of the subjects, that a "
            "fit to the other half predicts. As a rule of thumb it should reach "
            f"{_LEAST_EXPLAINED:.0%}.",
            remedy="The clusters leave much undescribed, or the data are noisy. Say so when you "
            "report them, check the denoising, or add subjects.",
        ),
        "separation": Check(
            title="Clusters are distinct",
            value=separation,
            shown=f"{separation:.2g}",
            mark=0,
            passed=separation > 0,
            meaning="How much more each cluster varies on its own than along with any other. The "
            "model assumes that this is above 0.",
            remedy=f"Two clusters may be one, so read them together. {FEWER_CLUSTERS}",
        ),
        "condition_number": Check(
            title="Loadings are steady",
            value=condition,
            shown=f"{condition:,.1f}",
            mark=_ILL_CONDITIONED,
            passed=condition <= _ILL_CONDITIONED,
            meaning="How much noise can be magnified in the loadings, which is much when one "
            f"cluster is nearly a mix of the others. It should stay under {_ILL_CONDITIONED}.",
            finding="The factors are nearly dependent: the matrix that gives the loadings is "
            f"ill-conditioned, with a condition number of {condition:.3g}, so they are unsteady.",
            remedy="Use fewer clusters (`--n-clusters`), and avoid global signal regression.",
            warns=True,
        ),
        "n_rows_above_one": Check(
            title="Loadings sum to at most 1",
            value=n_above,
            shown=f"{n_above:,} above",
            passed=None if n_above else True,
            meaning="The model assumes that no parcel's loadings, without their signs, sum above "
            "1. Noise and real brains both break this. The largest sum is "
            f"{found['max_row_sum']:.2f}.",
            remedy="Read a loading as a strength, and not as a share of the parcel.",
        ),
        "basis_share": Check(
            title="Signal kept by smoothing",
            value=kept,
            shown=f"{kept:.0%}",
            mark=TARGET_SHARE,
            passed=kept >= TARGET_SHARE - 1e-9,
            meaning="The share of the covariance between parcels that is left after any smoothing "
            f"in time. It should reach {TARGET_SHARE:.0%}.",
            finding=f"{fit.n_basis} basis functions keep only {kept:.0%} of the covariance between "
            f"parcels ({TARGET_SHARE:.0%} is wanted), so the clusters describe only the slowest "
            "fluctuations.",
            remedy="Raise n_basis (`--n-basis`), or use method='stable' with n_basis='auto'.",
            warns=True,
        ),
    }
    if fit.n_clusters == 1:
        checks["global_signal"] = _check_global_signal(fit.loadings[:, 0])
    return checks


def _check_global_signal(loadings: np.ndarray) -> Check:
    cosine = abs(loadings.sum()) / np.linalg.norm(loadings) / np.sqrt(len(loadings))
    return Check(
        title="More than the global signal",
        value=cosine,
        shown=f"{cosine:.2f}",
        mark=_UNIFORM_COSINE,
        passed=cosine <= _UNIFORM_COSINE,
        meaning="How alike the one cluster is to a map that is the same everywhere, from 0 to 1. "
        f"It should stay under {_UNIFORM_COSINE}.",
        finding=f"The one cluster loads on all parcels alike (cosine {cosine:.2f} with a "
        "constant), so it may be only the global signal.",
        remedy="Check the denoising, or try the 'simple+gsr' strategy.",
        warns=True,
    )
