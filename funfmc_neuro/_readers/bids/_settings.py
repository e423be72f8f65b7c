"""Everything that decides what a run's parcel series are."""

from dataclasses import dataclass, fields
from numbers import Real
from typing import TYPE_CHECKING, Any, get_args

from ..._cohort import Standardize
from ..._errors import InputError
from ..denoise import Denoising

if TYPE_CHECKING:
    from ..._atlas import Atlas


@dataclass(frozen=True, kw_only=True)
class Settings(Denoising):
    """The plain values among the settings, which a worker needs and a sidecar records."""

    standardize: Standardize = "zscore"
    min_coverage: float = 0.5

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
        values = {field.name: getattr(self, field.name) for field in fields(Settings)}
        return values | {"confounds": self.confounds and list(self.confounds)}


@dataclass(frozen=True, init=False)
class Extraction:
    """An atlas, with the settings that `load_bids` describes."""

    atlas: "Atlas"
    settings: Settings

    def __init__(self, atlas: "Atlas", **settings: Any) -> None:
        object.__setattr__(self, "atlas", atlas)
        object.__setattr__(self, "settings", Settings(**settings))
