"""A cohort's parcel series on one time axis, and the rules that decide who is in it."""

from ._cohort import Cohort, Exclusion
from ._standardize import Standardize, standardize_run

__all__ = ["Cohort", "Exclusion", "Standardize", "standardize_run"]
