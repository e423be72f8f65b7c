"""A cohort's parcel series on one time axis, and the rules that decide who is in it."""

from ._build import build_cohort
from ._cohort import Cohort, Exclusion, check_distinct
from ._runs import RunSeries, natural_key
from ._standardize import Standardize, standardize_run
from ._storage import check_disk

__all__ = [
    "Cohort",
    "Exclusion",
    "RunSeries",
    "Standardize",
    "build_cohort",
    "check_disk",
    "check_distinct",
    "natural_key",
    "standardize_run",
]
