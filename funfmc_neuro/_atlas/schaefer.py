"""The Schaefer 2018 atlases: their names, their two orders and the choice of a volume."""

import os
from collections.abc import Iterable
from functools import cache, lru_cache
from pathlib import Path
from typing import Literal

import nibabel as nib
import numpy as np
import pandas as pd

from .._support.errors import InputError, warn
from .._support.wording import join_words
from . import download
from .atlas import MESH_SIZES, PARCEL_COLUMNS, Atlas, AtlasVolume, Hemispheres
from .bundled import (
    BUNDLED_SPACE,
    FSLR_SCALES,
    NETWORKS,
    SCALES,
    VOLUME_SCALES,
    bundled_image,
    bundled_surface,
    bundled_table,
)
from .download import claim_pin, pin_path, read_pin
from .label_images import as_volume

Source = Literal["auto", "templateflow", "bundled"]
#: Also ``"offline"``, which is ``"auto"`` without a download, and so without a warning about one.
AnySource = Source | Literal["offline"]

ATLAS_NAMES = {f"Schaefer{s}-{n}": (s, n) for s in SCALES for n in NETWORKS}


class Schaefer(Atlas):
    """One scale of the atlas, in the order of the 7 or the 17 networks."""

    is_bundled = True
    subcortex: str | None = None

    def __init__(
        self, scale: int, networks: int, source: AnySource = "auto", output_dir: Path | None = None
    ) -> None:
        self.scale, self.networks, self.source = scale, networks, source
        self.name = self._cortex_name = f"Schaefer{scale}-{networks}"
        self.entities = {"atlas": "Schaefer2018", "seg": f"{networks}Networks", "scale": str(scale)}
        self.parcels = _parcel_table(scale, networks).copy()
        self.offline_space = BUNDLED_SPACE if scale in VOLUME_SCALES else None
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
        return self._has_mesh(space) or space in self._volume_spaces

    def surface_labels(self, mesh: str) -> Hemispheres:
        if mesh not in MESH_SIZES:
            raise InputError(f"{self.name} has no {mesh!r} mesh. Use {', '.join(MESH_SIZES)}.")
        if not self._has_mesh(mesh):
            raise InputError(self.lacking(mesh))
        return bundled_surface(self.scale, self.networks, mesh)

    def volume(self, space: str) -> AtlasVolume:
        if space not in self._volumes:
            if space not in download.SPACES:
                raise InputError(
                    f"{self.name} has no volume in {space}. Use --space "
                    f"{_any_of(download.SPACES)}, or give your own atlas with --atlas-file."
                )
            if space not in self._volume_spaces:
                raise InputError(self.lacking(space))
            self._volumes[space] = self._make_volume(space)
        return self._volumes[space]

    def offline_volume(self) -> nib.Nifti1Image | None:
        if self.offline_space is None:
            return None
        return self.from_source("bundled").volume(self.offline_space).image

    def lacking(self, space: str) -> str:
        if space == "fsLR":
            return (
                f"{self.name} has no labels on fsLR. Use the scale {_any_of(FSLR_SCALES)}, or "
                "give the makers' dlabel file with --atlas-file."
            )
        if space not in download.SPACES:
            return super().lacking(space)
        if self.scale not in download.SCALES:
            return (
                f"{self.name} has no volume, in the package or on TemplateFlow. Use a surface "
                "space or another scale, or give the makers' volume with --atlas-file."
            )
        if self.offline_space:
            where = f"only in {self.offline_space}"
        else:
            where = f"as the package has the scales {join_words([*map(str, VOLUME_SCALES)])}"
        return f"{self.name} has no bundled volume in {space}, {where}. Use another --atlas-source."

    def pinned(self, folder: str | os.PathLike[str]) -> "Schaefer":
        return self._variant(self.networks, self.source, Path(folder).absolute())

    def in_order(self, networks: int) -> "Schaefer":
        """Give the same parcels in the order of the 7 or the 17 networks."""
        return self._variant(networks, self.source, self._output_dir)

    def from_source(self, source: AnySource) -> "Schaefer":
        """Give the same atlas, with its volumes from `source`."""
        return self._variant(self.networks, source, self._output_dir)

    def positions_in(self, other: "Schaefer") -> np.ndarray:
        """Give where each of these parcels stands in `other`, of the same scale, or else -1."""
        ours, theirs = (bundled_table(a.scale, a.networks)["index_17"] for a in (self, other))
        rest = np.arange(self.scale, len(self.parcels))
        cortex = pd.Index(theirs).get_indexer(pd.Index(ours))
        return np.r_[cortex, np.where(self.subcortex == other.subcortex, rest, -1)]

    def _variant(self, networks: int, source: AnySource, output_dir: Path | None) -> "Schaefer":
        return Schaefer(self.scale, networks, source, output_dir)

    def _has_mesh(self, mesh: str) -> bool:
        return mesh in MESH_SIZES and (mesh != "fsLR" or self.scale in FSLR_SCALES)

    @property
    def _volume_spaces(self) -> list[str]:
        if self.scale not in download.SCALES:
            return []
        return [
            space
            for space in download.SPACES
            if self.source in ("auto", "templateflow")
            or space == self.offline_space
            or (self.source == "offline" and self._file(space))
        ]

    def _make_volume(self, space: str) -> AtlasVolume:
        if self._output_dir is None:
            return self._chosen_volume(space)
        pin = pin_path(self._output_dir, self._cortex_name, space)
        volume = read_pin(pin, space) or claim_pin(pin, self._chosen_volume(space))
        if self.source not in ("auto", "offline", volume.source):
            raise InputError(
                f"Earlier jobs in {self._output_dir} used the {volume.source} volume of "
                f"{self.name}, and this one asks for the {self.source} one. Use another output "
                f"folder, or delete {pin} to extract every run again."
            )
        return volume

    def _chosen_volume(self, space: str) -> AtlasVolume:
        if path := self._file(space):
            image = download.read_volume(path, self.scale, self.networks)
            return as_volume(image, space, "templateflow")
        return _bundled_volume(self.scale, self.networks)

    def _file(self, space: str) -> Path | None:
        if space not in self._files:
            self._files[space] = self._templateflow_file(space)
        return self._files[space]

    def _templateflow_file(self, space: str) -> Path | None:
        """Give TemplateFlow's volume, or None where the bundled one is to be used."""
        if self.source == "bundled":
            return None
        if self.source == "offline":
            return download.cached_volume(space, self.scale, self.networks)
        try:
            return download.locate_volume(space, self.scale, self.networks)
        except download.UnavailableError as reason:
            problem = (
                f"TemplateFlow's {self._cortex_name} volume in {space} is unavailable: {reason}."
            )
        remedy = (
            f"Run `funfmc fetch-atlas --atlas {self.name}` where there is a network, and set "
            "TEMPLATEFLOW_HOME to the folder that it fills"
        )
        if self.offline_space is None:
            raise InputError(f"{problem} {remedy}, or use the scale {_any_of(VOLUME_SCALES)}.")
        if space != BUNDLED_SPACE:
            raise InputError(f"{problem} {remedy}, or use images in {BUNDLED_SPACE}.")
        if self.source == "templateflow":
            raise InputError(f"{problem} {remedy}, or pass --atlas-source bundled.")
        warn(f"{problem} The bundled volume is used, whose borders differ a little. {remedy}.")
        return None


def _any_of(choices: Iterable[object]) -> str:
    return join_words([*map(str, choices)]).replace(" and ", " or ")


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
