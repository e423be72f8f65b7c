"""Putting a model's loadings, or any values, in the order of an atlas's parcels."""

import logging
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._anatomy import vertex_rows
from .._atlas import Atlas, AtlasLike, atlas_from_table, load_atlas
from .._errors import InputError
from .._estimator import FunFMC, result_of
from .._version import __version__

MapSource: TypeAlias = FunFMC | ArrayLike | pd.Series | pd.DataFrame

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class ParcelMaps:
    """Maps whose rows follow `atlas`. NaN marks a parcel with no value."""

    values: np.ndarray  # (n_parcels, n_maps)
    pure: np.ndarray  # (n_parcels, n_maps) of bool
    names: list[str]  # for the maps in a file
    titles: list[str]  # for people
    atlas: Atlas
    credit: str

    def on_vertices(self, mesh: str) -> list[np.ndarray]:
        """Give each hemisphere's (n_vertices, n_maps) values, with NaN on the medial wall."""
        padded = np.vstack([self.values, np.full(len(self.names), np.nan)])
        return list(padded[vertex_rows(self.atlas, mesh)])


def credit(model: FunFMC) -> str:
    """Say what made a result, for the foot of a figure and the header of a map."""
    method = result_of(model).options["method"]
    return f"funfmc-neuro {__version__}, {method} method, {model.n_subjects_:,} subjects"


def cluster_titles(model: FunFMC) -> list[str]:
    """Put each cluster's name beside its number."""
    names = enumerate(result_of(model).cluster_names, 1)
    return [f"Cluster {number}: {name}" for number, name in names]


def placeless_maps(source: MapSource, atlas: AtlasLike | None) -> ParcelMaps:
    """Do as `parcel_maps`, but let a model with no atlas have a nameless one of its parcels."""
    if isinstance(source, FunFMC) and atlas is None and result_of(source).atlas is None:
        atlas = atlas_from_table("", source.parcels_)
    return parcel_maps(source, atlas)


def parcel_maps(source: MapSource, atlas: AtlasLike | None) -> ParcelMaps:
    """Check that `source` has one row for each parcel of the atlas."""
    if isinstance(source, FunFMC):
        return _from_model(source, atlas)
    if atlas is None:
        raise InputError(
            "Values alone do not say which parcels they belong to. "
            "Pass their atlas, such as atlas='Schaefer200-17'."
        )
    return _from_values(source, load_atlas(atlas))


def _from_model(model: FunFMC, atlas: AtlasLike | None) -> ParcelMaps:
    made_by = credit(model)
    atlas = model.atlas_ if atlas is None else load_atlas(atlas)
    if atlas is None:
        raise InputError(
            "The model was fitted without an atlas, so its parcels have no place in the brain. "
            "If you know the atlas and its order, pass it, such as atlas='Schaefer200-17'."
        )
    atlas = _fitted_to(len(model.loadings_), atlas)
    names = model.parcels_["name"]
    unlabelled = [f"parcel_{position}" for position in range(1, len(names) + 1)]
    if list(names) not in (unlabelled, [str(index) for index in atlas.parcels["index"]]):
        for row, (ours, theirs) in enumerate(zip(names, atlas.parcels["name"], strict=True), 1):
            if ours != theirs:
                raise InputError(
                    f"Parcel {row} is {ours!r} in the model and {theirs!r} in {atlas.name}. "
                    "Pass the atlas that the series were extracted with."
                )
    pure = np.zeros(model.loadings_.shape, dtype=bool)
    for cluster, parcels in enumerate(model.pure_sets_):
        pure[parcels, cluster] = True
    numbered = [f"Cluster {number}" for number in range(1, model.n_clusters_ + 1)]
    return ParcelMaps(model.loadings_, pure, numbered, cluster_titles(model), atlas, made_by)


def _from_values(source: ArrayLike | pd.Series | pd.DataFrame, atlas: Atlas) -> ParcelMaps:
    names = None
    if isinstance(source, pd.Series | pd.DataFrame):
        source = _in_atlas_order(source, atlas)
        if isinstance(source, pd.DataFrame):
            names = [str(column) for column in source.columns]
        elif source.name is not None:
            names = [str(source.name)]
    try:
        values = np.ma.filled(np.ma.asarray(source, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"Pass a fitted FunFMC, or numbers for each parcel: {error}.") from error
    if values.ndim not in (1, 2) or values.size == 0:
        raise InputError(
            f"The values have shape {values.shape}. Pass (n_parcels,) or (n_parcels, n_maps)."
        )
    atlas = _fitted_to(len(values), atlas)
    if np.isinf(values).any():
        raise InputError("Some values are infinite. Clip them, or set them to NaN.")
    values = values.reshape(len(values), -1)
    names = names or [f"Map {number}" for number in range(1, values.shape[1] + 1)]
    pure = np.zeros(values.shape, dtype=bool)
    return ParcelMaps(values, pure, names, names, atlas, f"funfmc-neuro {__version__}")


def _in_atlas_order(table: pd.Series | pd.DataFrame, atlas: Atlas) -> pd.Series | pd.DataFrame:
    """Match rows by their labels, so that a sorted or filtered table is not misplaced."""
    labels = table.index
    key = "index" if labels.name == "index" else "name"
    if key == "name" and labels.equals(pd.RangeIndex(len(labels))):
        return table
    known = pd.Index(atlas.parcels[key])
    refused = labels[~labels.isin(known) | labels.duplicated()].tolist()
    if refused:
        raise InputError(
            f"The row label {refused[0]!r} is repeated, or is not a parcel {key} of {atlas.name}. "
            "Label one row for each parcel with set_index('name') or set_index('index')."
        )
    if (cortex := atlas.cortex_alone) and set(labels) == set(cortex.parcels[key]):
        return table.reindex(cortex.parcels[key])
    return table.reindex(known)


def _fitted_to(n_rows: int, atlas: Atlas) -> Atlas:
    """Give the atlas, or the cortex of a dlabel, whichever has a parcel for each row."""
    if (cortex := atlas.cortex_alone) and n_rows == len(cortex.parcels):
        logger.info("The %d rows are those of the cortex of %s, used alone.", n_rows, atlas.name)
        return cortex
    if n_rows != len(atlas.parcels):
        raise InputError(
            f"There are {n_rows} rows of values, and {atlas.name} has {len(atlas.parcels)} "
            "parcels. Pass one row for each parcel, in the atlas's order."
        )
    return atlas
