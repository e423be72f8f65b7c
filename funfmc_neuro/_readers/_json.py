"""Reading the JSON files that lie beside BIDS data."""

import json
from pathlib import Path
from typing import Any

from .._errors import InputError


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON object in UTF-8, UTF-16 or UTF-32, naming the file in any failure."""
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Could not read {path}: {error.strerror}. Check that file.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). Mend or restore it.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} does not hold a JSON object, {{...}}. Mend or restore it.")
    return content
