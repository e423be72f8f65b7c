"""The Schaefer 2018 atlases: their names, their two orders and the choice of a volume."""

from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Literal

import nibabel as nib
import numpy as np
import pandas as pd

from .._support.errors import InputError, warn
from .._support.wording import join_words
from . import download
from .atlas import MESH_SIZES, PARCEL_COLUMNS, Atlas, Hemispheres, Template, appended
from .bundled import (
    BUNDLED_SPACE,
    CIFTI_SPACE,
    FSLR_SCALES,
    NETWORKS,
    SCALES,
    VOLUME_SCALES,
    bundled_image,
    bundled_surface,
    bundled_table,
    subcortex_image,
    subcortex_table,
)
from .label_images import AtlasVolume, Grid, as_volume, resample

Source = Literal["auto", "templateflow", "bundled"]
#: Also ``"offline"``, which is ``"auto"`` without a download, and so without a warning about one.
AnySource = Source | Literal["offline"]

ATLAS_NAMES = {f"Schaefer{s}-{n}": (s, n) for s in SCALES for n in NETWORKS}


@dataclass(eq=False, repr=False)
class Schaefer(Atlas):
    """One scale of the atlas, in the order of the 7 or the 17 networks, and any subcortex."""

    scale: int
    networks: int
    source: AnySource = "auto"
    output_dir: Path | None = None  # where its volumes are pinned
    subcortex: str | None = None  # whose indices continue from the cortex's

    is_bundled = has_surface = True

    def __post_init__(self) -> None:
        scale, networks = self.scale, self.networks
        self.name = self._cortex_name = f"Schaefer{scale}-{networks}"
        self.entities = {"atlas": "Schaefer2018", "seg": f"{networks}Networks", "scale": str(scale)}
        if self.subcortex:
            self.name += f"+{self.subcortex}"
            self.entities["atlas"] += self.subcortex[0].upper() + self.subcortex[1:]
        self.parcels = _parcel_table(scale, networks, self.subcortex).copy()
        self._template = Template(BUNDLED_SPACE if scale in VOLUME_SCALES else None)
        self._files: dict[str, Path | None] = {}
        self._volumes: dict[str, AtlasVolume] = {}

    def supports(self, space: str) -> bool:
        if self._lacks_subcortex(space):
            return False
        return self._has_mesh(space) or self._has_volume(space)

    def surface_labels(self, mesh: str) -> Hemispheres:
        if mesh not in MESH_SIZES:
            raise InputError(f"{self.name} has no {mesh!r} mesh. Use {', '.join(MESH_SIZES)}.")
        if not self._has_mesh(mesh):
            raise InputError(self._why_unsupported(mesh))
        return bundled_surface(self.scale, self.networks, mesh)

    def volume(self, space: str) -> AtlasVolume:
        if space not in self._volumes:
            if space not in download.SPACES:
                raise InputError(
                    f"{self.name} has no volume in {space}. Use --space "
                    f"{' or '.join(download.SPACES)}, or give your own atlas with --atlas-file."
                )
            if not self._has_volume(space):
                raise InputError(self._why_unsupported(space))
            self._volumes[space] = self._with_subcortex(self._cortex_volume(space))
        return self._volumes[space]

    def in_order(self, networks: int) -> "Schaefer":
        """Give the same parcels in the order of the 7 or the 17 networks."""
        return replace(self, networks=networks)

    def positions_in(self, other: "Schaefer") -> np.ndarray:
        """Give where each of these parcels stands in `other`, of the same scale, or else -1."""
        ours, theirs = (bundled_table(a.scale, a.networks)["index_17"] for a in (self, other))
        rest = np.arange(self.scale, len(self.parcels))
        cortex = pd.Index(theirs).get_indexer(pd.Index(ours))
        return np.r_[cortex, np.where(self.subcortex == other.subcortex, rest, -1)]

    def _offline_volume(self) -> nib.Nifti1Image | None:
        if self._template.space is None:
            return None
        return replace(self, source="bundled").volume(BUNDLED_SPACE).image

    def _subcortex_volume(self) -> nib.Nifti1Image | None:
        return subcortex_image(self.subcortex, CIFTI_SPACE, self.scale) if self.subcortex else None

    def _why_unsupported(self, space: str) -> str:
        if self._lacks_subcortex(space):
            return (
                f"Images on {space} hold no subcortex for {self.name}. "
                f"Use NIfTI or CIFTI images, or leave out +{self.subcortex}."
            )
        if space == "fsLR":
            return (
                f"{self.name} has no labels on fsLR. Use the scale "
                f"{join_words(FSLR_SCALES, 'or')}, or give the makers' dlabel file with "
                "--atlas-file."
            )
        if space not in download.SPACES:
            return super()._why_unsupported(space)
        if self.scale not in download.SCALES:
            return (
                f"{self.name} has no volume, in the package or on TemplateFlow. Use a surface "
                "space or another scale, or give the makers' volume with --atlas-file."
            )
        if self._template.space:
            where = f"only in {self._template.space}"
        else:
            where = f"as the package has the scales {join_words(VOLUME_SCALES)}"
        return f"{self.name} has no bundled volume in {space}, {where}. Use another --atlas-source."

    def _has_mesh(self, mesh: str) -> bool:
        return mesh in MESH_SIZES and (mesh != "fsLR" or self.scale in FSLR_SCALES)

    def _lacks_subcortex(self, space: str) -> bool:
        return self.subcortex is not None and space in MESH_SIZES and space != "fsLR"

    def _has_volume(self, space: str) -> bool:
        if self.scale not in download.SCALES or space not in download.SPACES:
            return False
        if self.source in ("auto", "templateflow") or space == self._template.space:
            return True
        return self._file(space) is not None

    def _with_subcortex(self, cortex: AtlasVolume) -> AtlasVolume:
        if self.subcortex is None:
            return cortex
        image, deep = cortex.image, subcortex_image(self.subcortex, cortex.space, self.scale)
        grid = Grid.of(image.shape, image.affine)
        above = resample(np.asarray(deep.dataobj), Grid.of(deep.shape, deep.affine), grid)
        labels = np.where(above > 0, above, np.asarray(image.dataobj))
        return as_volume(nib.Nifti1Image(labels, image.affine), cortex.space, cortex.source)

    def _cortex_volume(self, space: str) -> AtlasVolume:
        if self.output_dir is None:
            return self._chosen_volume(space)
        pin = download.pin_path(self.output_dir, self._cortex_name, space)
        volume = download.read_pin(pin, space) or download.claim_pin(
            pin, self._chosen_volume(space)
        )
        if self.source not in ("auto", "offline", volume.source):
            raise InputError(
                f"Earlier jobs in {self.output_dir} used the {volume.source} volume of "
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
        if self._template.space is None:
            scales = join_words(VOLUME_SCALES, "or")
            raise InputError(f"{problem} {remedy}, or use the scale {scales}.")
        if space != BUNDLED_SPACE:
            raise InputError(f"{problem} {remedy}, or use images in {BUNDLED_SPACE}.")
        if self.source == "templateflow":
            raise InputError(f"{problem} {remedy}, or pass --atlas-source bundled.")
        warn(f"{problem} The bundled volume is used, whose borders differ a little. {remedy}.")
        return None


def parse_names(names: pd.Series) -> pd.DataFrame:
    """Read ``hemisphere`` and ``network`` off names like ``17Networks_LH_VisCent_ExStr_1``."""
    pattern = r"(?i)^\d+Networks_(?P<hemisphere>[LR])H_(?P<network>[^_]+)_"
    return names.str.extract(pattern)


@cache
def _parcel_table(scale: int, networks: int, subcortex: str | None) -> pd.DataFrame:
    table = bundled_table(scale, networks)
    cortex = table.join(parse_names(table["name"]))[PARCEL_COLUMNS]
    if subcortex is None:
        return cortex
    table = subcortex_table(subcortex)
    return appended(cortex, table.assign(index=table["index"] + scale))


@lru_cache(maxsize=2)
def _bundled_volume(scale: int, networks: int) -> AtlasVolume:
    return as_volume(bundled_image(scale, networks), BUNDLED_SPACE, "bundled")
