"""The BIDS description of an atlas."""

from typing import Any

from ._base import Atlas

_SCHAEFER = {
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


def describe(atlas: Atlas) -> dict[str, Any]:
    """Give the content of ``atlas-<label>_description.json``, the same for every scale."""
    if atlas.is_bundled:
        return dict(_SCHAEFER)
    return {
        "Name": atlas.name,
        "Description": f"An atlas of {len(atlas.parcels)} parcels, given by the user.",
        "License": "Unknown: see the atlas's source",
    }
