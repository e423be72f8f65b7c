"""The Schaefer 2018 atlases: their names, their two orders and the choice of a volume."""

import os
import re
from collections.abc import Sequence
from functools import lru_cache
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


class Schaefer(Atlas):
    """One scale of the atlas, in the order of the 7 or the 17 networks."""

    is_bundled = True

    def __init__(
        self, scale: int, networks: int, source: Source = "auto", output_dir: Path | None = None
    ) -> None:
        self.scale, self.networks, self.source = scale, networks, source
        self.name = f"Schaefer{scale}-{networks}"
        self.entities = {"atlas": "Schaefer2018", "seg": f"{networks}Networks", "scale": str(scale)}
        table = bundled_table(scale, networks)
        self.parcels = table.join(parse_names(table["name"]))[PARCEL_COLUMNS]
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


@lru_cache(maxsize=2)
def _bundled_volume(scale: int, networks: int) -> AtlasVolume:
    return as_volume(bundled_image(scale, networks), BUNDLED_SPACE, "bundled")


def parse_names(names: pd.Series) -> pd.DataFrame:
    """Read ``hemisphere`` and ``network`` off names like ``17Networks_LH_VisCent_ExStr_1``."""
    pattern = r"(?i)^\d+Networks_(?P<hemisphere>[LR])H_(?P<network>[^_]+)_"
    return names.str.extract(pattern)


def match_atlas(labels: Sequence[str]) -> tuple[Schaefer, np.ndarray] | None:
    """Find the bundled atlas whose parcels all stand among `labels`, and the position of each.

    Names count with or without the ``17Networks_`` prefix. Those from before September 2019 count
    only as a whole set, since many of them were given to another parcel then.
    """
    short = pd.Index([_without_prefix(label) for label in labels])
    once = ~short.duplicated(keep=False)
    # A smaller scale's names can all recur in a larger one, where they mean other parcels.
    n_cortical = sum(bool(re.match(_CORTICAL, name)) for name in short)
    for scale, networks in ATLAS_NAMES.values():
        if scale != n_cortical:
            continue
        for column in ("name", "former_name"):
            wanted = bundled_table(scale, networks)[column].map(_without_prefix)
            found = short[once].get_indexer(pd.Index(wanted))
            if (found >= 0).all():
                return Schaefer(scale, networks), np.flatnonzero(once)[found]
    return None


def resembles_schaefer(labels: Sequence[str]) -> bool:
    """Tell whether most `labels` are named as Schaefer parcels are."""
    return 2 * sum(bool(re.match(_CORTICAL, _without_prefix(x))) for x in labels) > len(labels)


_CORTICAL = r"[LR]H_(Vis|SomMot|DorsAttn|SalVentAttn|Limbic|Cont|Default|TempPar)\w*_\d+$"


def _without_prefix(label: str) -> str:
    # R and MATLAB put a letter before a column name that starts with a digit.
    return re.sub(r"^[Xx]?(7|17)Networks_", "", label.strip())
