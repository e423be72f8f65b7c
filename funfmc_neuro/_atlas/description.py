"""Whose work an atlas is, and its BIDS description."""

from typing import Any

from .atlas import Atlas, Extended
from .bundled import read_toml
from .schaefer import Schaefer
from .subcortex import match_atlas, match_subcortex

_FSAVERAGE = "https://github.com/templateflow/tpl-fsaverage"
_DESCRIPTIONS = read_toml("descriptions.toml")
_SCHAEFER = _DESCRIPTIONS["Schaefer"]


def origins(atlas: Atlas) -> tuple[Schaefer | None, str | None]:
    """Give the bundled cortex and the name of the subcortex whose parcels an atlas has."""
    names = list(atlas.parcels["name"])
    cortex, subcortex = match_atlas(names), match_subcortex(names)
    return cortex[0] if cortex else None, subcortex[0] if subcortex else None


def describe_parcels(atlas: Atlas) -> dict[str, Any]:
    """Give the sidecar of the table of parcels."""
    return {
        "Description": f"The parcels of {atlas.name}, in the order of every table and series.",
        "SpatialReference": _FSAVERAGE if atlas.is_bundled else "orig",
        "hemisphere": {
            "Description": "The parcel's side. It is n/a on the midline, or where it is unknown.",
            "Levels": {"L": "left", "R": "right"},
        },
        "network": {"Description": "The parcel's network, or outside the cortex its structure."},
        **{
            name: about for name, about in _DESCRIPTIONS["columns"].items() if name in atlas.parcels
        },
    }


def describe(atlas: Atlas) -> dict[str, Any]:
    """Give the content of ``atlas-<label>_description.json``, the same for every scale."""
    if isinstance(atlas, Extended):
        base = describe(atlas.base)
        more = f"{base['Description']} The series' other parcels come last."
        return base | {"Name": atlas.entities["atlas"], "Description": more}
    if not isinstance(atlas, Schaefer):
        return {
            "Name": atlas.name,
            "Description": f"An atlas of {len(atlas.parcels)} parcels, given by the user.",
            "License": "Unknown: see the atlas's source",
        }
    if atlas.subcortex is None:
        return dict(_SCHAEFER)
    added = _DESCRIPTIONS[atlas.subcortex[:4]]
    return {
        "Name": atlas.entities["atlas"],
        "Description": f"{_SCHAEFER['Description']} {added['Description']}",
        "License": f"{_SCHAEFER['License']} for the cortex, and {added['License']} for the rest",
        **{key: _SCHAEFER[key] + added[key] for key in ("Authors", "ReferencesAndLinks")},
        "Species": "Human",
    }
