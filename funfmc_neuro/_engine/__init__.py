"""The numerical core, which sees arrays only.

Throughout, n counts subjects, m time points, p parcels, r basis functions and K clusters.
"""

from ._given_pure import solve_given_pure

__all__ = ["solve_given_pure"]
