"""Reading MATLAB files: version 7.3 is HDF5 and is streamed, and older ones are read whole."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from .._support.errors import InputError
from .._support.limits import MAX_SUBJECTS, check_memory
from .table import ArrayFile, StoredArray, blocks, check_array, check_detail, choose_keys, reading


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
