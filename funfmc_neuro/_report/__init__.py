"""The HTML report, and the methods paragraph in it."""

from ._methods import methods_text
from ._report import Report, make_report
