"""Which files make up each run, from their names and sidecars, for images and series alike."""

from ._atlas_names import DEFAULT_ATLAS, atlas_label, bundled_atlas, named_schaefer
from ._folders import dataset_of, describe_pipeline
from ._names import format_name, is_denoised, parse_name, printable, shared_entities
from ._plan import Plan, plan_images, plan_series, require_readable
from ._run import Run
from ._selection import Filters, Labels, Selection
from ._series_files import holds_series, is_pipeline_series
