"""Encoding a PNG file. Pillow tries every filter on every row, and takes four times as long."""

import struct
import zlib

import numpy as np

try:
    from isal.isal_zlib import compress
except ImportError:  # isal has no wheel for this processor
    from zlib import compress

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_EIGHT_BIT_RGBA = (8, 6, 0, 0, 0)
_LESS_THE_ROW_ABOVE = 2
_METRES_PER_INCH = 0.0254


def encode_png(rgba: np.ndarray, dpi: float) -> bytes:
    """Encode bytes of shape (height, width, 4), whose top row is first."""
    height, width, _ = rgba.shape
    rows = rgba.reshape(height, -1)
    filtered = np.empty((height, 1 + 4 * width), np.uint8)
    filtered[:, 0], filtered[0, 1:] = _LESS_THE_ROW_ABOVE, rows[0]
    np.subtract(rows[1:], rows[:-1], out=filtered[1:, 1:])
    per_metre = round(dpi / _METRES_PER_INCH)
    chunks = [
        b"IHDR" + struct.pack(">2I5B", width, height, *_EIGHT_BIT_RGBA),
        b"pHYs" + struct.pack(">2IB", per_metre, per_metre, 1),
        b"IDAT" + compress(filtered.data, 1),
        b"IEND",
    ]
    return _SIGNATURE + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )
