"""The report's sections, each in plain words first. One whose analysis was not run is left out."""

from .._blocks import Section
from .._explorer import explore
from .._study import Study
from ._bootstrap import bootstrap
from ._clusters import clusters, overlap
from ._diagnostics import diagnostics
from ._groups import groups
from ._networks import laterality, networks
from ._people import people, time_courses
from ._quality import quality
from ._regressions import regressions

_WRITERS = (
    clusters,
    explore,
    overlap,
    networks,
    laterality,
    regressions,
    groups,
    time_courses,
    people,
    bootstrap,
    diagnostics,
    quality,
)


def sections_of(study: Study) -> list[Section]:
    """Write the sections, in the order of the page."""
    return [section for write in _WRITERS if (section := write(study))]
