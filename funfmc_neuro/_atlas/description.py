"""Whose work an atlas is, and its BIDS description."""

from typing import Any

from .atlas import Atlas, Extended
from .schaefer import Schaefer
from .subcortex import match_atlas, match_subcortex

_FSAVERAGE = "https://github.com/templateflow/tpl-fsaverage"
_SCHAEFER: dict[str, Any] = {
    "Name": "Schaefer2018",
    "Description": (
        "Local-global parcellation of the cerebral cortex from resting-state fMRI, with each "
        "parcel matched to one of the 7 or 17 networks of Yeo et al. (2011)."
    ),
    "License": "MIT",
    "Authors": [
        "Alexander Schaefer",
        "Ru Kong",
        "Evan M. Gordon",
        "Timothy O. Laumann",
        "Xi-Nian Zuo",
        "Avram J. Holmes",
        "Simon B. Eickhoff",
        "B. T. Thomas Yeo",
    ],
    "ReferencesAndLinks": [
        "https://doi.org/10.1093/cercor/bhx179",
        "https://doi.org/10.1152/jn.00338.2011",
    ],
    "Species": "Human",
    "SampleSize": 1489,
}
_SUBCORTEX: dict[str, dict[str, Any]] = {
    "aseg": {
        "Description": (
            "It is followed by the 19 structures of the Human Connectome Project's grayordinates, "
            "which come from FreeSurfer's segmentation."
        ),
        "License": "the HCP Pipelines licence",
        "Authors": ["The Human Connectome Project"],
        "ReferencesAndLinks": [
            "https://doi.org/10.1016/S0896-6273(02)00569-X",
            "https://doi.org/10.1016/j.neuroimage.2013.04.127",
        ],
    },
    "Tian": {
        "Description": "It is followed by one scale of the Melbourne Subcortex Atlas, from 3 T.",
        "License": "the Melbourne Subcortex Atlas License",
        "Authors": ["Ye Tian", "Daniel S. Margulies", "Michael Breakspear", "Andrew Zalesky"],
        "ReferencesAndLinks": ["https://doi.org/10.1038/s41593-020-00711-6"],
    },
}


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
    added = _SUBCORTEX[atlas.subcortex[:4]]
    return {
        "Name": atlas.entities["atlas"],
        "Description": f"{_SCHAEFER['Description']} {added['Description']}",
        "License": f"{_SCHAEFER['License']} for the cortex, and {added['License']} for the rest",
        **{key: _SCHAEFER[key] + added[key] for key in ("Authors", "ReferencesAndLinks")},
        "Species": "Human",
    }
