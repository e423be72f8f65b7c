"""The main job, from a folder or some files to a BIDS derivative."""

from ._analysis import Analysis
from ._inputs import AtlasChoice, Images, Series, holds_series
from ._levels import run_group, run_participant

__all__ = [
    "Analysis",
    "AtlasChoice",
    "Images",
    "Series",
    "holds_series",
    "run_group",
    "run_participant",
]
