"""From a file's bytes to its text."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from .._errors import InputError
from .._limits import MAX_PARCELS, MAX_TIMES, check_memory

# The largest table within the limits, at full precision.
_MAX_BYTES = 26 * MAX_PARCELS * MAX_TIMES
# Each cell becomes a Python string, many times the size of its characters.
_MEMORY_PER_BYTE = 16

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def read_text(path: Path) -> str:
    """Read plain or gzipped text in any usual encoding, with Unix line endings."""
    content = _read_bytes(path)
    try:
        text = _decode(content).lstrip("\ufeff").rstrip("\x1a")
    except UnicodeError:
        text = None
    if text is None or _CONTROL.search(text):
        raise InputError(f"{path} is not a text table. Save it as tab-separated UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _read_bytes(path: Path) -> bytes:
    chunks, size = [], 0
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as stream:
            while chunk := stream.read(1 << 20):
                chunks.append(chunk)
                size += len(chunk)
                if size > _MAX_BYTES:
                    raise InputError(
                        f"{path} holds over {_MAX_BYTES / 1e9:.0f} GB of text, more than any table "
                        "within the limits. Give one file for each subject."
                    )
                if size > 1 << 22:
                    check_memory(size * _MEMORY_PER_BYTE, f"Reading {path}", "Save it as npy.")
    except (OSError, EOFError, zlib.error) as error:
        hint = "Fetch it with `datalad get`." if path.is_symlink() else "Check the file."
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Could not read {path}: {cause}. {hint}") from error
    return b"".join(chunks)


def _decode(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:  # UTF-16 with no mark: every other byte is zero.
        return content.decode("utf-16-le" if odd > even else "utf-16-be")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        # Western Windows' default. Numbers read the same in every such code page.
        return content.decode("cp1252", errors="replace")
