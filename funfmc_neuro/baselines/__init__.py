"""The two methods that the paper compares funFMC with. Each puts a parcel in exactly one cluster.

Both treat a parcel as one multivariate function, with a component for each subject, and both must
be told the number of clusters. They serve ``funfmc reproduce`` and are no part of an analysis.
"""

from ._funhddc import funhddc
from ._kmeans import functional_kmeans

__all__ = ["functional_kmeans", "funhddc"]
