"""From a folder of fMRIPrep's output to cached, denoised parcel series."""

from ._cache import CachedRun, cached_provenance, read_cached_run
from ._extract import Outcome, raise_failures
from ._load import ImageDataset, find_runs, load_bids
from ._settings import Settings
