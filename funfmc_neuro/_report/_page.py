"""Filling the template, and putting the styles, the scripts and their data inside it."""

from collections.abc import Sequence
from importlib.resources import files

import jinja2
from markupsafe import Markup

from .. import _defaults
from .._maps import credit
from ._answer import state_answer
from ._blocks import Charts, Section
from ._explorer import describe_brain, describe_parcels, describe_resolutions
from ._methods import write_methods
from ._payload import pack
from ._study import Study
from ._wording import interval_name

# In the order in which they build on each other.
_SCRIPTS = (
    "page",
    "data",
    "tables",
    "charts",
    "layers",
    "brain",
    "pictures",
    "search",
    "parcels",
    "explorer",
    "main",
)


def render_page(study: Study, sections: Sequence[Section]) -> str:
    """Give the whole page."""
    model, result = study.model, study.result
    methods = write_methods(model, study.cohort, study.threshold, study.extras)
    brain = describe_brain(study)
    tables = {name: table for section in sections for name, table in section.files.items()}
    blocks = [block for section in sections for block in section.blocks]
    charts = [chart for block in blocks if isinstance(block, Charts) for chart in block.charts]
    data = {
        "credit": credit(model),
        "threshold": study.threshold,
        "level": interval_name(_defaults.ALPHA),
        "caveat": result.test_caveat if result.can_test else "",
        "brain": brain,
        "parcels": describe_parcels(study),
        "resolutions": describe_resolutions(study),
        "layers": [layer for section in sections for layer in section.layers],
        "charts": {chart.name: chart for chart in charts},
        "tables": tables,
        "bibtex": "\n".join(work.bibtex for work in methods.references),
    }
    return _template().render(
        credit=data["credit"],
        answer=state_answer(model, study.cohort),
        warnings=list(dict.fromkeys([*model.warnings_, *study.warnings])),
        sections=sections,
        methods=methods,
        brain=brain,
        tables=tables,
        data=pack(data),
        style=_asset("report.css"),
        script=Markup("\n").join(_asset(f"scripts/{name}.js") for name in _SCRIPTS),
    )


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"kind": lambda block: type(block).__name__, "with_code": _with_code}
    return environment.get_template("report.html")


def _asset(name: str) -> Markup:
    return Markup(files(__package__).joinpath(f"templates/{name}").read_text("utf-8"))


def _with_code(text: str) -> Markup:
    """Set what a message has between backticks as code. A backtick with no partner stays."""
    parts = text.split("`")
    if len(parts) % 2 == 0:
        parts[-2:] = ["`".join(parts[-2:])]
    forms = Markup("{}"), Markup("<code>{}</code>")
    return Markup().join(forms[place % 2].format(part) for place, part in enumerate(parts))
