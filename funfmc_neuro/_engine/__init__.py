"""The numerical core, which sees arrays only. Each method has a package of its own.

Throughout, n counts subjects, m time points, p parcels, r basis functions and K clusters.
"""

from .._defaults import MethodName
from ._basis import PAPER_N_BASIS, SPLINE_ORDER, Basis
from ._clusters import Anchored, Fit, averaging_matrix, factor_covariance, noise_variances
from ._curves import Curves, Series
from ._intervals import MIN_FAMILIES_TO_TEST, assess, family_errors, welch_degrees
from ._matching import align, match_columns
from ._method import Method
from ._multiplicity import Correction
from ._overlap import effective_interval, effective_number
from ._replication import BEYOND_CHANCE, REPRODUCIBLE
from ._samples import MIN_FAMILIES_TO_SPLIT, draw_resample
from ._traces import TARGET_SHARE
from .people import (
    N_FLIPS,
    FlipTest,
    LeastSquares,
    Projection,
    adjust_flips,
    connections,
    explained_share,
    flip_p_values,
    flip_test,
    mean_covariance,
    sum_squares,
    synchrony,
)
from .published import Merge, Published, RecoveryBounds, factor_kernels, recovery_bounds
from .stable import REPLICATES, Stable

METHODS: dict[MethodName, type[Method]] = {"stable": Stable, "published": Published}
