"""The data that the page's scripts read, as one compressed string. ``data.js`` unpacks it.

It holds the length of a JSON text in four bytes, that text, and the bytes of its arrays.
Being base 64, no name in it can be taken for markup.
"""

import base64
import json
import zlib
from typing import Any

import numpy as np
import pandas as pd

from .._files import protect_text

_INTEGERS = (np.uint8, np.int16, np.int32)


def pack(content: Any) -> str:
    """Encode dicts, lists, named tuples, arrays and data frames."""
    buffer = bytearray()
    text = json.dumps(_encode(content, buffer), allow_nan=False, separators=(",", ":")).encode()
    packed = zlib.compress(len(text).to_bytes(4, "little") + text + buffer, level=4)
    return base64.b64encode(packed).decode()


def _encode(item: Any, buffer: bytearray) -> Any:
    if isinstance(item, pd.DataFrame):
        item = [_column(str(name), values) for name, values in item.items()]
    if isinstance(item, np.ndarray | pd.Series):
        values = _narrowed(np.asarray(item))
        buffer += values.tobytes()
        return {"$array": [values.dtype.name, len(buffer) - values.nbytes, len(buffer)]}
    if hasattr(item, "_asdict"):
        item = item._asdict()
    if isinstance(item, dict):
        return {key: _encode(value, buffer) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_encode(value, buffer) for value in item]
    if pd.isna(item):
        return None
    return item.item() if isinstance(item, np.generic) else item


def _column(name: str, values: pd.Series) -> dict[str, Any]:
    """Give numbers as they are, and anything else as codes for its cells' text in a TSV."""
    name = protect_text(name)
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        is_whole = values.dtype.kind in "iu" and not values.hasnans
        numbers = values.to_numpy(int) if is_whole else values.to_numpy(float, na_value=np.nan)
        return {"name": name, "values": numbers}
    codes, levels = pd.factorize(values)
    return {"name": name, "values": codes, "levels": [str(protect_text(own)) for own in levels]}


def _narrowed(values: np.ndarray) -> np.ndarray:
    """Choose the smallest type that holds the values, floats to seven digits."""
    if values.dtype.kind in "biu":
        low, high = values.min(initial=0), values.max(initial=0)
        fitting = (
            own for own in _INTEGERS if np.iinfo(own).min <= low <= high <= np.iinfo(own).max
        )
        return values.astype(next(fitting, np.float64))
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    single = np.finfo(np.float32)
    fits = ((single.tiny < sizes) & (sizes < single.max)).all()  # a p-value may not
    return values.astype(np.float32 if fits else np.float64)
