"""A cohort's runs and participants, and the rules that decide who is in it."""

from ._account import Basis, Finding, as_records, in_order, tell
from ._build import build_cohort, check_rules
from ._cohort import Cohort, Exclusion, people_of, runs_of, scales_of
from ._held import ScaledRun
from ._participants import (
    add_session_files,
    find_column,
    find_participants,
    join_participants,
    read_participants,
)
from ._provenance import Provenance
from ._runs import RunSeries, check_distinct, listed, natural_key, run_name
from ._sessions import person_and_session, row_id
from ._standardize import scale_run
from ._storage import check_disk
from ._subjects import ID_COLUMN, by_subject, match_ids
from ._volumes import describe_volumes, find_bad_volumes
from .checks import check_cohort
