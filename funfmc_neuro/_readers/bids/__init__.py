"""From a folder of fMRIPrep's output to cached, denoised parcel series."""

from ._cache import CachedRun, cached_provenance, read_cached_run
from ._extract import Outcome, extract_runs, raise_failures
from ._folders import describe_pipeline, holds_bold_images
from ._load import cohort_from_outcomes, find_runs, load_bids
from ._names import format_name, parse_name, run_label
from ._plan import Plan, plan_runs
from ._selection import Selection
from ._settings import Extraction

__all__ = [
    "CachedRun",
    "Extraction",
    "Outcome",
    "Plan",
    "Selection",
    "cached_provenance",
    "cohort_from_outcomes",
    "describe_pipeline",
    "extract_runs",
    "find_runs",
    "format_name",
    "holds_bold_images",
    "load_bids",
    "parse_name",
    "plan_runs",
    "raise_failures",
    "read_cached_run",
    "run_label",
]
