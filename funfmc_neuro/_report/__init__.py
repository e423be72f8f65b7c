"""The HTML report, and the methods text in it."""

from ._methods import methods_text
from ._report import Report, make_report, report_on
from ._study import Extras, Study, tabulate
