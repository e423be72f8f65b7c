"""Reading MATLAB files: version 7.3 is HDF5 and is streamed, and older ones are read whole."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from .._support.errors import InputError
from .._support.limits import MAX_SUBJECTS, check_memory
from .._support.wording import distinct
from .columns import NOT_REGIONS, Aligner, recognise
from .table import (
    ArrayFile,
    StoredArray,
    blocks,
    check_array,
    check_detail,
    choose_keys,
    fixed_by,
    reading,
)


def open_mat(path: Path) -> ArrayFile:
    """Open a numeric array, or a cell array with one matrix for each subject or region."""
    with reading(path):
        return _open_hdf5(path) if h5py.is_hdf5(path) else _open_classic(path)


def _open_classic(path: Path) -> ArrayFile:
    variables = {name: (shape, kind) for name, shape, kind in whosmat(path)}
    key, names = choose_keys(path, {name: shape for name, (shape, _) in variables.items()})
    details = {name: _classic_detail(path, name, variables[name][0]) for name in names}
    shape, kind = variables[key]
    if kind == "cell":
        _check_cells(path, shape)
        cells = [np.asarray(cell) for cell in _load(path, key).ravel()]
        for cell in cells:
            if cell.size or "names" not in details:  # CONN's covariates may be empty
                check_array(path, cell.shape, cell.dtype)
        return ArrayFile([StoredArray(c.shape, partial(_in_memory, c)) for c in cells], details)
    if not kind.startswith(("double", "single", "int", "uint")):
        raise _not_numeric(path, key, kind)
    check_array(path, shape)
    # SciPy holds the inflated bytes and the array at once.
    n_bytes = 2 * math.prod(shape) * (4 if kind == "single" else 8)
    check_memory(n_bytes, f"Reading {path}", "Save it with -v7.3, which is read in pieces.")
    return ArrayFile([StoredArray(shape, partial(_classic_slices, path, key))], details)


def _load(path: Path, name: str) -> np.ndarray:
    return loadmat(path, variable_names=[name])[name]


def _classic_detail(path: Path, name: str, shape: tuple[int, ...]) -> np.ndarray:
    check_detail(path, name, shape)
    values = _load(path, name)
    if values.dtype != object:
        return values
    return np.array([cell.flat[0] if cell.size else "" for cell in values.ravel()])


def _classic_slices(path: Path, key: str, axis: int) -> Iterator[np.ndarray]:
    with reading(path):
        values = _load(path, key)
    check_array(path, values.shape, values.dtype)
    yield from _in_memory(values, axis)


def _in_memory(values: np.ndarray, axis: int) -> Iterator[np.ndarray]:
    yield from np.moveaxis(values, axis, 0) if values.ndim == 3 else [values]


def _open_hdf5(path: Path) -> ArrayFile:
    with h5py.File(path, "r") as file:
        # Links and the groups that start with # are not variables.
        names = [n for n in file if isinstance(file.get(n, getlink=True), h5py.HardLink)]
        shapes = {n: getattr(file[n], "shape", ())[::-1] for n in names if not n.startswith("#")}
        key, names = choose_keys(path, shapes)
        details = {name: _hdf5_detail(path, name, file[name]) for name in names}
        datasets = [_local(path, key, file[key])]
        if h5py.check_ref_dtype(file[key].dtype):
            _check_cells(path, shapes[key])
            datasets = [_local(path, key, file[cell]) for cell in file[key][()].ravel()]
        for dataset in datasets:
            if _matlab_class(dataset) in ("char", "logical", "table", "string"):
                raise _not_numeric(path, key, _matlab_class(dataset))
            if "names" not in details or not dataset.attrs.get("MATLAB_empty"):
                check_array(path, dataset.shape[::-1], dataset.dtype)
        arrays = [StoredArray(d.shape[::-1], partial(_hdf5_slices, path, d.ref)) for d in datasets]
        return ArrayFile(arrays, details)


def _hdf5_slices(path: Path, reference: h5py.Reference, axis: int) -> Iterator[np.ndarray]:
    with reading(path), h5py.File(path, "r") as file:
        dataset = file[reference]  # MATLAB's axes are HDF5's in reverse.
        if dataset.ndim == 2:
            yield dataset[()].T
            return
        for block in blocks(dataset.shape, 2 - axis, dataset.dtype.itemsize):
            yield from _in_memory(dataset[(slice(None),) * (2 - axis) + (block,)].T, axis)


def _hdf5_detail(path: Path, name: str, node: Any) -> np.ndarray:
    dataset = _local(path, name, node)
    check_detail(path, name, dataset.shape)
    if _matlab_class(dataset) == "string":
        raise InputError(
            f"{path} holds {name!r} as strings, which only MATLAB reads. Save cellstr({name})."
        )
    values = np.asarray(dataset[()])
    if h5py.check_ref_dtype(dataset.dtype):
        cells = [dataset.file[cell] for cell in values.ravel()]
        if any(h5py.check_ref_dtype(cell.dtype) or cell.size > 1000 for cell in cells):
            raise InputError(f"{path} has a cell of {name!r} that is not a name. Check the file.")
        return np.array([_hdf5_detail(path, name, cell).flat[0] for cell in cells])
    if _matlab_class(dataset) == "char":
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in values.T])
    return values


def _local(path: Path, name: str, node: Any) -> h5py.Dataset:
    """Refuse what is not an array, or would be read from other files."""
    if not isinstance(node, h5py.Dataset):
        raise _not_numeric(path, name, "struct")
    if node.external or node.is_virtual:
        raise InputError(f"{path} keeps {name!r} in other files. Save it in one file.")
    return node


def _matlab_class(dataset: h5py.Dataset) -> str:
    name = dataset.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _check_cells(path: Path, shape: tuple[int, ...]) -> None:
    if not 0 < math.prod(shape) == max(shape) <= MAX_SUBJECTS:
        raise InputError(
            f"{path} holds a cell array of shape {shape}. "
            f"Give one row or column of cells, one for each of up to {MAX_SUBJECTS:,} subjects."
        )


def _not_numeric(path: Path, name: str, kind: str) -> InputError:
    return InputError(
        f"{path} holds {name!r} as a {kind}. Save the series as a plain numeric array, "
        "or as a cell array with one matrix for each subject."
    )


# MATLAB cells that each hold a region of one person, as CONN's do, and not a person.


def holds_regions(path: Path, file: ArrayFile, is_alone: bool, n_parcels: int | None) -> bool:
    """Tell whether the cells are one person's regions. A lone file's rows may be scalar data."""
    shapes = [array.shape for array in file.arrays]
    if len(shapes) < 2 or "subjects" in file.details:
        return False
    if path.name.startswith("ROI_Subject") and "names" in file.details:
        return True
    if 2 * sum(1 in shape for shape in shapes) <= len(shapes):
        return False
    is_scalar_data = shapes[0][0] == 1 or shapes[0][0] == n_parcels != len(shapes)
    return not (is_alone and is_scalar_data) or "names" in file.details


def join_regions(path: Path, file: ArrayFile, aligner: Aligner) -> ArrayFile:
    """Make one run of the cells. Of a region's several components, the first is its mean."""
    if re.match(r"ROI_Subject\d+_Session", path.name):
        raise InputError(
            f"{path} holds CONN's series from before denoising. Give the project's "
            "results/preprocessing/ROI_Subject*_Condition000.mat instead."
        )
    named = file.details.get("names", file.details.get("labels"))
    names = [""] * len(file.arrays) if named is None else [str(name) for name in named.ravel()]
    if len(names) != len(file.arrays):
        raise InputError(f"{path} has {len(names)} names for {len(file.arrays)} regions' cells.")
    places = file.details.get("xyz", np.zeros(len(names))).astype(str)
    regions = {i: name for i, name in enumerate(names) if not NOT_REGIONS.fullmatch(name)}
    # CONN gives a covariate, under any name, no place.
    regions = {i: name for i, name in regions.items() if places[i] != "nan" or "." in name}
    if ("xyz" in file.details or "ROI_Subject" in path.name) and not aligner.layout.positions:
        regions = _one_atlas(path, regions, aligner)
    others = [name for i, name in enumerate(names) if i not in regions]
    cells = [file.arrays[i] for i in regions]
    lengths = {max(c.shape) if 1 in c.shape else c.shape[0] * all(c.shape) for c in cells}
    if len(lengths) != 1 or 0 in lengths or any(len(cell.shape) != 2 for cell in cells):
        raise InputError(
            f"{path} has a cell for each region, and they are not series of one length. "
            "Save the regions as the columns of one matrix."
        )

    def slices(axis: int) -> Iterator[np.ndarray]:
        series = (next(cell.slices(0)) for cell in cells)
        yield np.column_stack([own[0] if len(own) == 1 else own[:, 0] for own in series])

    details = {key: value for key, value in file.details.items() if key == "t_r"}
    if named is not None:
        details["labels"] = np.array(list(regions.values()))
    without = f", without {distinct(others, 4)}" if others else ""
    finding = fixed_by(f"MATLAB cells that each hold one region{without}", "the rows of each cell")
    return ArrayFile([StoredArray((lengths.pop(), len(cells)), slices)], details, finding)


def _one_atlas(path: Path, regions: dict[int, str], aligner: Aligner) -> dict[int, str]:
    """Keep one of the atlases of a CONN project, which names regions ``<atlas>.<label>``."""
    sets: dict[str, dict[int, str]] = defaultdict(dict)
    for i, name in regions.items():
        prefix, _, label = name.partition(".") if "." in name else ("", "", name)
        sets[prefix][i] = label
    wanted = set(aligner.atlas.parcels["name"]) if aligner.atlas else set()
    for labels in sets.values():
        known = recognise(list(labels.values()))
        is_the_one = known and (len(sets) == 1 or known.scale == getattr(aligner.atlas, "scale", 0))
        if is_the_one or 2 * len(wanted & {*labels.values()}) > len(labels):
            return labels
    if len(sets) > 1:
        number = {i: n + 1 for n, i in enumerate(regions)}
        spans = (
            f"{key or 'single regions'} ({number[min(own)]}-{number[max(own)]})"
            for key, own in sets.items()
        )
        raise InputError(
            f"{path} holds several sets of regions, which may cover the same brain: "
            f"{', '.join(spans)}. Choose one with --atlas, --atlas-file or those --columns."
        )
    return regions
