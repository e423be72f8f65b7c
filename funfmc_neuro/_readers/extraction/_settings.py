"""The settings that decide what a run's parcel series are."""

from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any, get_args

from ..._defaults import MIN_COVERAGE, STANDARDIZE, Standardize
from ..._errors import InputError
from ..denoise import Denoising


@dataclass(frozen=True, kw_only=True)
class Settings(Denoising):
    """Those of denoising, and the two around it. `load_bids` describes each."""

    standardize: Standardize = STANDARDIZE
    min_coverage: float = MIN_COVERAGE

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.standardize not in get_args(Standardize):
            raise InputError(
                f"standardize is {self.standardize!r}. "
                f"Choose one of: {', '.join(get_args(Standardize))}."
            )
        if not isinstance(self.min_coverage, Real) or not 0 <= self.min_coverage <= 1:
            raise InputError(f"min_coverage is {self.min_coverage!r}. Give a share from 0 to 1.")
        self._set("min_coverage", float(self.min_coverage))

    def as_json(self) -> dict[str, Any]:
        """Give the settings as they read back from JSON."""
        return asdict(self) | {"confounds": self.confounds and list(self.confounds)}
