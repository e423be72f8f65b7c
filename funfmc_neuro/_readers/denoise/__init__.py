"""Choosing confounds and censored volumes from fMRIPrep's table, and cleaning parcel series."""

from ._clean import TooFewVolumesError, check_band, clean_series
from ._confounds import MATRIX_COLUMN, ConfoundTable
from ._events import event_regressors
from ._outliers import mark_xcpd_gaps
from ._strategies import Denoising

#: Raise this with any change to the series that denoising gives. Cached ones then go stale.
DENOISING_VERSION = 2
