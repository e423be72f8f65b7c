"""The record of how a cohort's series were made."""

from collections.abc import Mapping, Sequence
from typing import Any


def _field(key: str, if_unknown: Any = None) -> Any:
    return property(lambda record: record.get(key) or if_unknown)


class Provenance(dict[str, Any]):
    """How the series were made: a dict of plain JSON values, whose keys read as typed fields too.

    A key is absent where the input does not say, and its field is then empty. The settings are
    those that `load_bids` describes.
    """

    source: str = _field("source", "")
    source_version: str = _field("source_version", "")
    task: str = _field("task", "")
    space: str = _field("space", "")
    entities: Mapping[str, str] = _field("entities", {})
    notes: Sequence[str] = _field("notes", ())
    standardize: str = _field("standardize", "")

    # Known only for series that funfmc-neuro extracted from images.
    atlas_source: str = _field("atlas_source", "")
    denoise_strategy: str = _field("denoise_strategy", "")
    confounds: Sequence[str] = _field("confounds", ())
    fd_thresh: float | None = _field("fd_thresh")
    high_pass: float | None = _field("high_pass")
    low_pass: float | None = _field("low_pass")
    min_coverage: float | None = _field("min_coverage")

    @property
    def dummy_scans(self) -> int | None:
        """The volumes censored at the start of each run, or None for those that were flagged."""
        return self.get("dummy_scans")

    @property
    def is_extracted(self) -> bool:
        """Whether funfmc-neuro averaged the parcels itself, from images in `space`."""
        return "atlas_checksum" in self
