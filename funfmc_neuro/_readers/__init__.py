"""From the files that researchers have to a cohort.

`runs` finds the files. `extraction` turns images into cached series, with `images` and `denoise`.
`series` reads series, ours or another tool's. Both end in `CohortRules`.
"""

from ._json import read_json
from ._rules import CohortRules
from .extraction import ImageDataset, Outcome, Settings, find_runs, load_bids, raise_failures
from .runs import (
    Selection,
    describe_pipeline,
    format_name,
    holds_series,
    is_run_table,
    lists_images,
)
from .series import Layout, SeriesFiles, load_timeseries
