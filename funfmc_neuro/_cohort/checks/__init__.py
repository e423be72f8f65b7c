"""Checks on a finished cohort's values, whatever reader made it. They warn, and change nothing."""

from ._check import check_cohort
