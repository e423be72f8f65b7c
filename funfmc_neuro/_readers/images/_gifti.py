"""Parcel sums of a pair of GIFTI files.

nibabel's reader holds every array at once and inflates each without a bound, so the arrays are
decoded here, one at a time and no further than their stated size.
"""

import base64
import math
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError, iterparse

import numpy as np
from nibabel.nifti1 import data_type_codes

from ..._errors import InputError
from ..._limits import check_memory, check_size
from ._parcellation import Parcellation
from ._stream import BLOCK_BYTES, open_image
from ._sums import ParcelSums, sum_parcels

_STRUCTURES = ("CortexLeft", "CortexRight")
_LONGEST_STEP_IN_SECONDS = 50


def sum_gifti_pair(
    paths: Sequence[Path], parcellation: Parcellation
) -> tuple[ParcelSums, np.ndarray, float]:
    """Give the parcels' sums, their full sizes and the header's repetition time."""
    if parcellation.source == "bundled" and (parcellation.structures or parcellation.voxels):
        raise InputError(
            f"{paths[0]} holds only cortex, and the atlas has a subcortex. "
            "Use NIfTI or CIFTI images, or an atlas of the cortex alone."
        )
    labels = parcellation.columns()
    sums = []
    for hemisphere, (path, columns) in enumerate(zip(paths, labels, strict=True)):
        metadata: dict[str, str] = {}
        read = partial(_read_volumes, path, len(columns), metadata)
        sums.append(sum_parcels(read, columns, len(parcellation.names)))
        if metadata.get("AnatomicalStructurePrimary") == _STRUCTURES[1 - hemisphere]:
            raise InputError(
                f"{path} says inside that it is {_STRUCTURES[1 - hemisphere]}, against its name. "
                "Check whether the hemispheres were swapped."
            )
    left, right = sums
    if len(left.totals) != len(right.totals):
        raise InputError(
            f"{paths[0]} has {len(left.totals)} volumes and {paths[1].name} has "
            f"{len(right.totals)}. Restore both from the same preprocessing."
        )
    return left + right, parcellation.count(labels), _time_step(metadata)


def _read_volumes(path: Path, n_vertices: int, metadata: dict[str, str]) -> Iterator[np.ndarray]:
    """Yield blocks of shape (n_volumes, n_vertices), and fill `metadata` on the way."""
    n_times = 0
    with open_image(path) as stream:
        try:
            for _, element in iterparse(stream):
                if element.tag == "MD":
                    name, value = (element.findtext(tag, "").strip() for tag in ("Name", "Value"))
                    metadata[name] = value
                elif element.tag == "DataArray":
                    volumes = _decode(path, element, n_vertices)
                    element.clear()
                    n_times += len(volumes)
                    check_size(path, n_times=n_times)
                    yield from np.array_split(volumes, math.ceil(volumes.nbytes / BLOCK_BYTES))
        except (ParseError, LookupError) as error:
            raise ValueError(f"it is not valid GIFTI: {error}") from error
    if n_times < 2:
        raise InputError(f"{path} is not a time series. Replace it with the preprocessed BOLD run.")


def _decode(path: Path, array: Element, n_vertices: int) -> np.ndarray:
    """Decode one volume, or all of them where a single array holds the run."""
    stated = array.attrib
    shape = tuple(int(stated[f"Dim{axis}"]) for axis in range(int(stated["Dimensionality"])))
    if len(shape) > 2 or n_vertices not in shape or min(shape) < 1:
        raise InputError(
            f"{path} holds an array of shape {shape}, and the mesh in its name has "
            f"{n_vertices:,} vertices. Check the file's space- entity."
        )
    check_size(path, n_times=math.prod(shape) // n_vertices)
    dtype: Any = data_type_codes.dtype[stated["DataType"]]
    if dtype.kind not in "iuf":
        raise ValueError(f"it holds {dtype} values")
    dtype = dtype.newbyteorder(">" if stated.get("Endian") == "BigEndian" else "<")
    n_bytes = math.prod(shape) * dtype.itemsize
    if n_bytes > BLOCK_BYTES:
        check_memory(3 * n_bytes, f"Reading {path}", "Save it with one array for each volume.")

    text, encoding = array.findtext("Data", ""), stated["Encoding"]
    if encoding == "ASCII":
        values = np.array(text.split(), np.float64)
    elif encoding == "Base64Binary":
        values = np.frombuffer(base64.b64decode(text), dtype)
    elif encoding == "GZipBase64Binary":
        inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)  # 32: a zlib or a gzip wrapper
        content = inflater.decompress(base64.b64decode(text), n_bytes + 1)
        if not inflater.eof:
            raise ValueError("an array does not have its stated size")
        values = np.frombuffer(content, dtype)
    else:
        raise InputError(
            f"{path} has the encoding {encoding}, which is not read. "
            "Convert it with `wb_command -gifti-convert GZIP_BASE64_BINARY`."
        )
    by_column = stated.get("ArrayIndexingOrder") == "ColumnMajorOrder"
    values = values.reshape(shape, order="F" if by_column else "C")
    return np.atleast_2d(values.T if shape[0] == n_vertices else values)


def _time_step(metadata: dict[str, str]) -> float:
    try:
        step = float(metadata.get("TimeStep", ""))
    except ValueError:
        return 0.0
    # GIFTI gives the step no unit, and FreeSurfer writes milliseconds.
    return step / 1000 if step > _LONGEST_STEP_IN_SECONDS else step
