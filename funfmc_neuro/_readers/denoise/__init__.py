"""Choosing confounds and censored volumes from fMRIPrep's table, and cleaning parcel series."""

from ._clean import TooFewVolumesError, clean_series
from ._confounds import ConfoundTable
from ._strategies import Denoising

__all__ = ["ConfoundTable", "Denoising", "TooFewVolumesError", "clean_series"]
