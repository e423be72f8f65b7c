"""Words that several sections share."""

from ... import _defaults
from .._blocks import Text
from .._study import Study
from .._wording import interval_name

LEVEL = interval_name(_defaults.ALPHA)
NO_TESTS = "There are no tests or intervals, since there are too few independent subjects."
ABOUT_Q = "q is p, corrected for the number of tests in the table. Intervals are not corrected."


def caveat(study: Study) -> list[Text]:
    """Give the caution, if any, that must stand beside this fit's tests."""
    if not study.result.can_test:
        return [Text(NO_TESTS, "absent")]
    return [Text(words, "caution")] if (words := study.result.test_caveat) else []
