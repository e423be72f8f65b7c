"""The contract of a method. All that differs between methods is asked through it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from .checks import REPLICATES, Check, Tested
from .clusters import Clusters, Fit
from .curves import Curves


class Account(NamedTuple):
    """A fit in the words of a methods section. ``{name}`` cites the work of that name."""

    name: str
    steps: list[str]
    errors: str  # where they came from
    reproducibility: str  # how the splits' cosines were summarised


@dataclass(frozen=True)
class Method(ABC):
    """A way to estimate the model. Its fields are the options of `FunFMC` that it heeds."""

    n_basis: int | Literal["auto"]
    n_splits: int
    random_state: int

    searched_option: ClassVar[str]  # which "auto" chooses on halves of the subjects
    memory_remedy: ClassVar[str]
    mark_for_k: ClassVar[float] = REPLICATES  # on a selection curve of reproducibility
    keeps_tentative: ClassVar[bool] = False  # whether its own K may hold weak clusters
    needs_locked_timing: ClassVar[bool] = False

    @classmethod
    def option_names(cls) -> list[str]:
        """List the options that it heeds."""
        return [field.name for field in fields(cls)]

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self:
        """Take its own from all the options."""
        return cls(**{name: options[name] for name in cls.option_names()})

    def that_made(self, fit: Fit) -> "Method":
        """Give the method that ran, which is this one unless it chooses among others."""
        return self

    def explain_choice(self, fit: Fit) -> str:
        """Say why that one ran, if the user did not choose it."""
        return ""

    @abstractmethod
    def count_values(self, curves: Curves) -> int:
        """Bound the numbers that a fit holds in memory at once."""

    @abstractmethod
    def fit(self, curves: Curves, families: np.ndarray) -> Fit:
        """Fit centred `curves`, whose subjects' `families` are codes from 0."""

    @abstractmethod
    def refit(
        self, curves: Curves, families: np.ndarray, fit: Fit, samples: Sequence[np.ndarray]
    ) -> Iterator[Clusters | None]:
        """Search each sample of the subjects anew, with the settings that `fit` chose."""

    @abstractmethod
    def describe(self, fit: Fit) -> Account:
        """Say what was done."""

    @abstractmethod
    def checks(self, fit: Fit, tested: Tested) -> dict[str, Check]:
        """Judge `fit` and one table of its tests, in rows by name.

        Each table has the rows of `check_factor_model`, and one named ``"reproducibility"``.
        """
