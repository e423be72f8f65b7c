"""The paper's method, and its theory, which holds for any fit of the model."""

from ._algorithm1 import Merge
from ._method import Published
from ._theory import RecoveryBounds, factor_kernels, recovery_bounds
