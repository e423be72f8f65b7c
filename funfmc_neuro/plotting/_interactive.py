"""A surface that turns under the pointer and names its parcels."""

import html
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import to_hex

from .. import _defaults
from .._atlas.geometry import Surface, load_meshes, vertex_rows
from .._atlas.load import AtlasLike
from .._atlas.naming import spell_regions
from .._drawing.brain import check_surface
from .._drawing.colours import Scale, value_scale
from .._model.estimator import FunFMC
from .._model.maps import MapSource, ParcelMaps, parcel_maps
from .._support.errors import InputError

if TYPE_CHECKING:
    import plotly.graph_objects as go

_MOST_LISTED = 6
_GAP_MM = 8


def plot_interactive(
    source: MapSource,
    *,
    atlas: AtlasLike | None = None,
    threshold: float | None = None,
    surface: Surface = "inflated",
) -> "go.Figure":
    """Make a rotatable cortex that names the parcel and its loadings under the pointer.

    A menu chooses the cluster, and the legend hides a hemisphere to show the other's medial
    side. It needs the ``interactive`` extra.

    Parameters
    ----------
    source, atlas, threshold, surface
        As in `plot_surface`.

    Returns
    -------
    plotly.graph_objects.Figure
        Its ``write_html(path)`` writes a page that opens offline.
    """
    try:
        import plotly.graph_objects as go
    except ImportError as error:
        raise InputError("plot_interactive needs plotly. Run: pip install plotly") from error

    maps = parcel_maps(source, atlas)
    check_surface(surface)
    if maps.atlas.mesh is None:
        raise InputError(
            f"The atlas {maps.atlas.name} has no labels on a surface, so there is none to turn. "
            "Draw it with plot_surface, or write an image with save_map."
        )
    if isinstance(source, FunFMC):
        threshold = _defaults.THRESHOLD if threshold is None else threshold
        scale = value_scale(maps.values, threshold=threshold, vmax=1.0, label="Loading")
    else:
        scale = value_scale(maps.values, threshold=threshold)
    parcels = vertex_rows(maps.atlas, maps.atlas.mesh)
    regions = enumerate(spell_regions(maps.atlas.parcels))
    texts = np.array([*(_describe(maps, row, region) for row, region in regions), "Medial wall"])
    by_parcel = [[*map(to_hex, scale.colours(np.append(own, np.nan)))] for own in maps.values.T]
    colours = np.array(by_parcel)[:, parcels].tolist()

    figure = go.Figure()
    for side, mesh in enumerate(load_meshes(maps.atlas.mesh, surface)):
        x, y, z = mesh.points.T.astype(np.float32)
        i, j, k = mesh.faces.T.astype(np.uint16)
        figure.add_mesh3d(
            x=x - x.min() + _GAP_MM / 2 if side else x - x.max() - _GAP_MM / 2,
            y=y,
            z=z,
            i=i,
            j=j,
            k=k,
            vertexcolor=colours[0][side],
            text=texts[parcels[side]],
            hoverinfo="text",
            name=("Left", "Right")[side],
            showlegend=True,
            # Short of full light, or blank parcels would vanish into the page.
            lighting={"ambient": 0.84, "diffuse": 0.1, "specular": 0, "fresnel": 0},
        )
    figure.add_scatter3d(x=[None], y=[None], z=[None], marker=_colour_bar(scale), showlegend=False)

    buttons = [
        {"label": _literal(name), "method": "restyle", "args": [{"vertexcolor": sides}, [0, 1]]}
        for name, sides in zip(maps.titles, colours, strict=True)
    ]
    hidden = {"visible": False}
    footer = maps.credit
    if maps.atlas.is_subcortical.any():
        footer = f"The subcortex is not shown. {footer}"
    return figure.update_layout(
        template="none",
        hoverlabel={"bgcolor": "white"},
        title={"text": _literal(footer), "font": {"size": 11}, "y": 0.03, "yanchor": "bottom"},
        updatemenus=[{"buttons": buttons, "x": 0, "xanchor": "left", "y": 1}],
        scene={
            **dict.fromkeys(["xaxis", "yaxis", "zaxis"], hidden),
            "aspectmode": "data",
            "camera": {"eye": {"x": -2, "y": 0, "z": 0.3}},
        },
        margin={"l": 10, "r": 10, "t": 30, "b": 24},
    )


def _colour_bar(scale: Scale) -> dict[str, Any]:
    stops = np.linspace(0, 1, 101)
    colours = scale.colours(np.asarray(scale.norm.inverse(stops)))
    return {
        "color": [0],
        "cmin": scale.norm.vmin,
        "cmax": scale.norm.vmax,
        "colorscale": [(stop, to_hex(rgb)) for stop, rgb in zip(stops, colours, strict=True)],
        "colorbar": {"title": scale.label, "len": 0.6, "thickness": 14},
    }


def _describe(maps: ParcelMaps, row: int, region: str) -> str:
    """Name a parcel and list its largest values."""
    values = maps.values[row]
    largest = np.sort(np.argsort(-np.abs(values), kind="stable")[:_MOST_LISTED])
    lines = [
        f"{_literal(maps.names[k])}: {values[k]:.3g}{' (pure)' if maps.pure[row, k] else ''}"
        for k in largest
        if not np.isnan(values[k])
    ]
    name = maps.atlas.parcels["name"].iloc[row]
    heading = f"<b>{_literal(name)}</b>" + ("" if region == name else f" ({_literal(region)})")
    return "<br>".join([heading, *(lines or ["No value"])])


def _literal(text: str) -> str:
    """Keep plotly from reading tags, or mathematics between dollars."""
    return html.escape(text, quote=False).replace("$", "&#36;")
