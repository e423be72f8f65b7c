"""The main job, from a folder or some files to a BIDS derivative."""

from ._analysis import Analysis
from ._inputs import Images, Series
from ._levels import run_group, run_participant
