"""From a folder of fMRIPrep's output to cached, denoised parcel series."""

from ._cache import CachedRun, cached_provenance, read_cached_run
from ._companions import Sidecars, find_table
from ._extract import Outcome, extract_runs, raise_failures
from ._folders import File, describe_pipeline, holds_bold_images, list_folder, walk
from ._load import cohort_from_outcomes, find_runs, load_bids
from ._names import (
    Entities,
    acquisition,
    format_name,
    listed,
    parse_name,
    run_key,
    run_label,
    shared_entities,
)
from ._outliers import mark_xcpd_gaps
from ._plan import Plan, plan_runs
from ._preference import SPACES
from ._selection import Labels, Selection
from ._settings import Extraction

__all__ = [
    "SPACES",
    "CachedRun",
    "Entities",
    "Extraction",
    "File",
    "Labels",
    "Outcome",
    "Plan",
    "Selection",
    "Sidecars",
    "acquisition",
    "cached_provenance",
    "cohort_from_outcomes",
    "describe_pipeline",
    "extract_runs",
    "find_runs",
    "find_table",
    "format_name",
    "holds_bold_images",
    "list_folder",
    "listed",
    "load_bids",
    "mark_xcpd_gaps",
    "parse_name",
    "plan_runs",
    "raise_failures",
    "read_cached_run",
    "run_key",
    "run_label",
    "shared_entities",
    "walk",
]
