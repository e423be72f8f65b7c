"""The paper's simulation study, for ``funfmc reproduce``."""

from ._study import reproduce
