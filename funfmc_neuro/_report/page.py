"""Filling the template, and putting the styles, the scripts and their data inside it."""

import base64
import json
import re
import zlib
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup, escape

from .._model.maps import credit
from .._support.files import protect_text
from .blocks import LEVEL, Charts, Section, Tests, Widget
from .explorer import describe_brain, describe_parcels
from .methods import write_methods
from .quality_sections import state_answer
from .references import cited_in
from .study import Study

_TEMPLATES = files(__package__).joinpath("templates")


def render_page(study: Study, sections: Sequence[Section]) -> str:
    """Give the whole page."""
    model, privacy = study.model, study.privacy
    methods = write_methods(model, study.cohort, study.threshold, study.extras)
    references = cited_in(methods)
    blocks = [block for section in sections for block in section.blocks]
    charts = [chart for block in blocks if isinstance(block, Charts) for chart in block.charts]
    tables = {name: own for section in sections for name, own in section.files.items() if len(own)}
    of_tests = [text for regression in study.extras.regressions for text in regression.warnings]
    warnings = [*model.warnings_, *study.warnings, *of_tests]
    data = {
        "credit": credit(model),
        "threshold": study.threshold,
        "level": LEVEL,
        "brain": study.brain() if study.brain else describe_brain(model),
        "parcels": describe_parcels(study),
        "tests": {block.id: block for block in blocks if isinstance(block, Tests)},
        **{block.name: block.data for block in blocks if isinstance(block, Widget)},
        "layers": [layer for section in sections for layer in section.layers],
        "charts": {chart.name: chart for chart in charts},
        "tables": tables,
        "bibtex": "\n".join(work.bibtex for work in references),
    }
    # Their order is free, since none uses another's names before main.js has unpacked the data.
    folder = _TEMPLATES.joinpath("scripts")
    scripts = sorted((file for file in folder.iterdir() if file.name.endswith(".js")), key=str)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"kind": lambda block: type(block).__name__, "with_code": _with_code}
    return environment.get_template("report.html").render(
        data,
        answer=state_answer(study),
        warnings=list(dict.fromkeys(map(privacy.text, warnings))),
        sections=sections,
        methods=methods,
        references=references,
        packed=_pack(data),
        style=Markup(_TEMPLATES.joinpath("report.css").read_text("utf-8")),
        script=Markup("\n".join(script.read_text("utf-8") for script in scripts)),
    )


def _with_code(text: str) -> Markup:
    """Set what a message has between backticks as code. A backtick with no partner stays."""
    return Markup(re.sub("`([^`]*)`", r"<code>\1</code>", str(escape(text))))


# The data that the page's scripts read, as one compressed string. ``data.js`` unpacks it.
#
# It holds the length of a JSON text in four bytes, that text, and the bytes of its arrays.
# Being base 64, no name in it can be taken for markup.


def _pack(content: Any) -> str:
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
    column = {"name": name, "values": codes, "levels": [str(own) for own in levels]}
    saved = [str(protect_text(own)) for own in levels]
    return column if saved == column["levels"] else column | {"saved": saved}


def _narrowed(values: np.ndarray) -> np.ndarray:
    """Choose the smallest type that holds the values, floats to seven digits."""
    if values.dtype in (np.uint8, bool):
        return values.astype(np.uint8)
    if values.dtype.kind in "iu":
        narrow = pd.to_numeric(values.ravel(), downcast="integer")
        return narrow.astype(float) if narrow.itemsize > 4 else narrow
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    single = np.finfo(np.float32)
    fits = ((single.tiny < sizes) & (sizes < single.max)).all()  # a p-value may not
    return values.astype(np.float32 if fits else np.float64)
