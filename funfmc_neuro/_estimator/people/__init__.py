"""Functions of a result and of any people's series: their own values, and the tests of those."""

from ._behind import Behind, check_term, people_behind
from ._design import make_design
from ._formula import Formula, read_formula
from ._measures import (
    NOISE_SHARE,
    People,
    measure_people,
    score,
    subject_loadings,
    subject_table,
    subject_time_courses,
)
from ._regression import FRAMES, Regression, regress, regress_people
from ._shared_response import SharedResponse, shared_response, shared_response_of
from ._variables import MEASURED, RELATED, families_of
