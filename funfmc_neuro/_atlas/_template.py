"""Which template a user's volume was made in, and on what evidence."""

import re
from typing import NamedTuple

import nibabel as nib
import numpy as np

#: How file names spell a template without BIDS's entities, the most specific first.
_SPELLINGS = {
    "MNI152NLin2009cAsym": r"2009c[_-]?Asym|asym[_-]?09c",
    "MNI152NLin6Asym": r"NLin6Asym|FSL[_-]?MNI",
    **{
        name: name
        for name in (
            *(f"MNI152NLin{kind}" for kind in ("2009aAsym", "2009bAsym", "6Sym")),
            *(f"MNI152NLin2009{version}Sym" for version in "abc"),
            *("MNI152Lin", "MNI305", "MNIInfant", "MNIPediatricAsym", "UNCInfant", "Talairach"),
        )
    },
    "MNIColin27": "Colin27",
}
#: The shapes of the two usual templates at 1 and at 2 mm.
_GRIDS = {
    "MNI152NLin2009cAsym": [(193, 229, 193, 1), (97, 115, 97, 2)],
    "MNI152NLin6Asym": [(182, 218, 182, 1), (91, 109, 91, 2)],
}


class Template(NamedTuple):
    """A volume's template, as far as it is known. Only a BIDS entity makes that certain."""

    space: str | None = None
    cohort: str | None = None
    is_certain: bool = False
    evidence: str = ""


def find_template(file_name: str, image: nib.Nifti1Image) -> Template:
    """Read the template off the file's entities, or else its name, or else its grid."""
    entities = dict(re.findall(r"(?:^|_)(space|tpl|cohort)-([a-zA-Z0-9+]+)", file_name))
    stated, _, cohort = entities.get("space", entities.get("tpl", "")).partition("+")
    cohort = cohort or entities.get("cohort")
    if stated:
        return Template(stated, cohort, True, "its name")
    for space, spelling in _SPELLINGS.items():
        if re.search(spelling, file_name, re.IGNORECASE):
            return Template(space, cohort, False, "its name")
    sizes = nib.affines.voxel_sizes(image.affine)
    for space, grids in _GRIDS.items():
        if any(image.shape == grid[:3] and np.allclose(sizes, grid[3]) for grid in grids):
            return Template(space, cohort, False, "its grid")
    return Template(cohort=cohort)
