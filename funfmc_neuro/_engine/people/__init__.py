"""From the group's clusters to people: their own values, and how those relate to variables."""

from ._individual import Projection, connections, explained_share, mean_covariance
from ._least_squares import LeastSquares, sum_squares
from ._sign_flips import N_FLIPS, FlipTest, adjust_flips, flip_p_values, flip_test
from ._synchrony import synchrony
