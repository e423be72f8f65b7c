"""Which files make up each run, from their names and sidecars, for images and series alike."""

from ._atlas_names import DEFAULT_ATLAS, atlas_label, bundled_atlas, named_schaefer
from ._findings import count_runs
from ._folders import dataset_of, describe_pipeline, is_image
from ._listed import is_run_table, lists_images
from ._names import (
    PTSERIES,
    as_label,
    format_name,
    is_denoised,
    parse_name,
    printable,
    shared_entities,
    stem_of,
)
from ._people import count_people, repeated_person
from ._plan import Plan, plan_images, plan_series, require_readable
from ._run import Run
from ._selection import Filters, Labels, Selection
from ._series_files import SERIES_VERSION_KEY, holds_series, is_pipeline_series
from ._strays import is_symmetric
