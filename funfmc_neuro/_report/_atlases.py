"""An atlas in the words of a methods paragraph, with the works that it asks to be cited by."""

from .._atlas import Atlas, origins
from . import _references as works
from ._references import Bibliography


def name_atlas(atlas: Atlas, bibliography: Bibliography) -> str:
    """Write "the 200 parcels of …". A user's atlas cites what its parcels' names reveal."""
    cortex, subcortex = origins(atlas)
    parts = []
    if cortex:
        parts.append(
            f"the {cortex.scale} parcels of the Schaefer atlas {bibliography.cite(works.SCHAEFER)}"
            f", assigned to {cortex.networks} networks {bibliography.cite(works.YEO)}"
        )
    if subcortex == "aseg":
        parts.append(
            f"the 19 subcortical and cerebellar structures {bibliography.cite(works.ASEG)} of the "
            f"Human Connectome Project's grayordinates {bibliography.cite(works.HCP_PIPELINES)}"
        )
    elif subcortex:
        cited = bibliography.cite(works.TIAN)
        parts.append(f"scale {subcortex[-1]} of the Melbourne Subcortex Atlas {cited}")
    known = ", and ".join(parts)
    if atlas.is_bundled:
        return known
    own = f"the {len(atlas.parcels)} parcels of the atlas “{atlas.name}”"
    return f"{own}, which includes {known}" if known else own
