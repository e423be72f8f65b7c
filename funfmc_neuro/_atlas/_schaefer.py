"""The Schaefer 2018 atlases: their names, their two orders and the choice of a volume."""

import os
import re
from collections.abc import Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from .._errors import InputError, warn
from . import _templateflow
from ._base import MESH_SIZES, PARCEL_COLUMNS, Atlas, AtlasVolume, Hemispheres
from ._bundled import (
    BUNDLED_SPACE,
    NETWORKS,
    SCALES,
    bundled_image,
    bundled_surface,
    bundled_table,
)
from ._pins import claim_pin, pin_path, read_pin
from ._volumes import as_volume, read_label_image

Source = Literal["auto", "templateflow", "bundled"]

ATLAS_NAMES = {f"Schaefer{s}-{n}": (s, n) for s in SCALES for n in NETWORKS}

_CORTICAL = re.compile(
    r"[LR]H_(Vis|SomMot|DorsAttn|SalVentAttn|Limbic|Cont|Default|TempPar)\w*_\d+"
)


class Schaefer(Atlas):
    """One scale of the atlas, in the order of the 7 or the 17 networks."""

    is_bundled = True

    def __init__(
        self, scale: int, networks: int, source: Source = "auto", output_dir: Path | None = None
    ) -> None:
        self.scale, self.networks, self.source = scale, networks, source
        self.name = f"Schaefer{scale}-{networks}"
        self.entities = {"atlas": "Schaefer2018", "seg": f"{networks}Networks", "scale": str(scale)}
        self.parcels = _parcel_table(scale, networks).copy()
        self._output_dir = output_dir
        # The choices travel to workers, so that none of them chooses anew. The images do not.
        self._files: dict[str, Path | None] = {}
        self._volumes: dict[str, AtlasVolume] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_volumes": {}}

    @property
    def has_surface(self) -> bool:
        return True

    def supports(self, space: str) -> bool:
        return space in MESH_SIZES or space in self._volume_spaces

    def surface_labels(self, mesh: str) -> Hemispheres:
        if mesh not in MESH_SIZES:
            raise InputError(f"{self.name} has no {mesh!r} mesh. Use {', '.join(MESH_SIZES)}.")
        return bundled_surface(self.scale, self.networks, mesh)

    def volume(self, space: str) -> AtlasVolume:
        if space not in self._volume_spaces:
            raise InputError(
                f"{self.name} has no {'bundled ' * (self.source == 'bundled')}volume in {space}, "
                f"only in {' and '.join(self._volume_spaces)}. Choose another --space or "
                "--atlas-source, or give your own atlas with --atlas-file."
            )
        if space not in self._volumes:
            self._volumes[space] = self._pinned_volume(space)
        return self._volumes[space]

    def pinned(self, folder: str | os.PathLike[str]) -> "Schaefer":
        return Schaefer(self.scale, self.networks, self.source, Path(folder).absolute())

    def positions_in(self, other: "Schaefer") -> np.ndarray:
        """Give where each of these parcels stands in `other`, an order of the same scale."""
        ours, theirs = (bundled_table(a.scale, a.networks)["index_17"] for a in (self, other))
        return pd.Index(theirs).get_indexer(pd.Index(ours))

    @property
    def _volume_spaces(self) -> tuple[str, ...]:
        return (BUNDLED_SPACE,) if self.source == "bundled" else _templateflow.SPACES

    def _pinned_volume(self, space: str) -> AtlasVolume:
        if self._output_dir is None:
            return self._chosen_volume(space)
        pin = pin_path(self._output_dir, self.name, space)
        volume = read_pin(pin, space) or claim_pin(pin, self._chosen_volume(space))
        if self.source not in ("auto", volume.source):
            raise InputError(
                f"Earlier jobs in {self._output_dir} used the {volume.source} volume of "
                f"{self.name}, and this one asks for the {self.source} one. Use another output "
                f"folder, or delete {pin} to extract every run again."
            )
        return volume

    def _chosen_volume(self, space: str) -> AtlasVolume:
        if space not in self._files:
            self._files[space] = self._templateflow_file(space)
        if path := self._files[space]:
            return as_volume(read_label_image(path), space, "templateflow")
        return _bundled_volume(self.scale, self.networks)

    def _templateflow_file(self, space: str) -> Path | None:
        """Give TemplateFlow's volume, or None where the bundled one is to be used."""
        if self.source == "bundled":
            return None
        try:
            return _templateflow.locate_volume(space, self.scale, self.networks)
        except _templateflow.UnavailableError as reason:
            problem = f"TemplateFlow's {self.name} volume in {space} is unavailable: {reason}."
        remedy = (
            f"Run `funfmc fetch-atlas --atlas {self.name}` where there is a network, and set "
            "TEMPLATEFLOW_HOME to the folder that it fills"
        )
        if space != BUNDLED_SPACE:
            raise InputError(f"{problem} {remedy}, or use images in {BUNDLED_SPACE}.")
        if self.source == "templateflow":
            raise InputError(f"{problem} {remedy}, or pass --atlas-source bundled.")
        warn(f"{problem} The bundled volume is used, whose borders differ a little. {remedy}.")
        return None


@cache
def _parcel_table(scale: int, networks: int) -> pd.DataFrame:
    table = bundled_table(scale, networks)
    return table.join(parse_names(table["name"]))[PARCEL_COLUMNS]


@lru_cache(maxsize=2)
def _bundled_volume(scale: int, networks: int) -> AtlasVolume:
    return as_volume(bundled_image(scale, networks), BUNDLED_SPACE, "bundled")


def parse_names(names: pd.Series) -> pd.DataFrame:
    """Read ``hemisphere`` and ``network`` off names like ``17Networks_LH_VisCent_ExStr_1``."""
    pattern = r"(?i)^\d+Networks_(?P<hemisphere>[LR])H_(?P<network>[^_]+)_"
    return names.str.extract(pattern)


def match_atlas(labels: Sequence[str], max_absent: float = 0) -> tuple[Schaefer, np.ndarray] | None:
    """Find the bundled atlas that `labels` name, and the position of each parcel among them.

    Up to `max_absent` of the parcels may be absent, at position -1. Other labels may stand beside
    them, as long as none is named like a Schaefer parcel.
    """
    match = _match_names(tuple(labels), max_absent)
    return match and (Schaefer(*match[0]), np.array(match[1]))


@lru_cache(maxsize=16)
def _match_names(
    labels: tuple[str, ...], max_absent: float
) -> tuple[tuple[int, int], list[int]] | None:
    short = [_without_prefix(label) for label in labels]
    cortical = [(name, i) for i, name in enumerate(short) if _CORTICAL.fullmatch(name)]
    positions = dict(cortical)
    # Names recur at other scales, and the makers gave many of them to another parcel in 2019.
    # So they count only as a set: one scale's, and either all current or all former.
    matches = []
    for scale, networks in ATLAS_NAMES.values():
        if (1 - max_absent) * scale <= len(positions) == len(cortical) <= scale:
            for column in ("name", "former_name"):
                names = [_without_prefix(name) for name in bundled_table(scale, networks)[column]]
                if positions.keys() <= set(names):
                    matches.append(((scale, networks), [positions.get(n, -1) for n in names]))
    return matches[0] if len(matches) == 1 else None


def resembles_schaefer(labels: Sequence[str]) -> bool:
    """Tell whether most `labels` are named as Schaefer parcels are."""
    return 2 * sum(bool(_CORTICAL.fullmatch(_without_prefix(x))) for x in labels) > len(labels)


def _without_prefix(label: str) -> str:
    # R and MATLAB put a letter before a column name that starts with a digit.
    return re.sub(r"^[Xx]?(7|17)Networks_", "", label.strip())
