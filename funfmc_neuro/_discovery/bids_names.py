"""BIDS file names, including those that fMRIPrep wrote before there was a standard for them."""

import re
import unicodedata
import zlib
from collections.abc import Mapping, Sequence

from .._support.errors import InputError

Entities = Mapping[str, str]

ENTITY_ORDER = (
    *("sub", "tpl", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part"),
    *("hemi", "space", "cohort", "atlas", "seg", "scale", "res", "den", "label", "stat", "desc"),
)
PTSERIES = ".ptseries.nii"
VOLUME_EXTENSIONS = (".nii.gz", ".nii")
IMAGE_EXTENSIONS = (*VOLUME_EXTENSIONS, ".dtseries.nii", ".func.gii")

# What is known to mean another acquisition, within a subject and a task.
_OF_A_RUN = ("ses", "acq", "ce", "dir", "run")
# What sets apart the files made from one acquisition.
_DERIVED = {"suffix", "extension", "meas", "measure", *ENTITY_ORDER[ENTITY_ORDER.index("hemi") :]}
_INDICES = {"run", "echo"}
_MESHES = {
    "fsLR": {"": "fsLR", "91k": "fsLR", "32k": "fsLR"},
    "fsaverage": {"": "fsaverage", "164k": "fsaverage", "41k": "fsaverage6", "10k": "fsaverage5"},
}

_ANY_IMAGE = re.compile(r"\.(nii|img|hdr|BRIK|HEAD|mgz|gii)(\.gz)?$")
_VALUE = "[A-Za-z0-9+]+"
_PAIR = f"[a-z]+-{_VALUE}"
_NAME = re.compile(rf"((?:{_PAIR}_)*)([A-Za-z0-9]+)((?:\.[A-Za-z0-9]+)+)")

# Each older form, and today's spelling of it.
_RESPELLINGS = [
    (re.compile(old), new)
    for old, new in [
        (r"_bold_confounds\.", "_desc-confounds_timeseries."),
        (r"_bold((?:_[^_]+)*)_variant-(\w+)_preproc\.", r"\1_desc-\2_bold."),
        (r"_bold((?:_[^_]+)*)_preproc\.", r"\1_desc-preproc_bold."),
        (r"_bold((?:_[^_]+)*)_brainmask\.", r"\1_desc-brain_mask."),
        (r"_bold_(space-[^_.]+)\.([LR])\.func\.gii$", r"_\1_hemi-\2_bold.func.gii"),
        (r"(_hemi-[LR])\.func\.gii$", r"\1_bold.func.gii"),
        # ABCD's files, and giga_connectome's: Scrubbing.5, and version 0.5's atlas in the desc.
        (r"_bold(_atlas-.*_timeseries\.ptseries)", r"\1"),
        (r"_desc-filtered_motion_mask\.mat$", "_outliers.mat"),
        (r"(_desc-[A-Za-z0-9+]+)\.(\d[A-Za-z0-9+]*_)", r"\1p\2"),
        (
            r"(_atlas-\w+)_desc-(\d[A-Za-z0-9]*?)((?:Simple|Scrubbing|Acompcor|Icaaroma)[^_]*_time)",
            r"\1_seg-\2_desc-denoise\3",
        ),
    ]
]


def parse_name(name: str) -> dict[str, str]:
    """Split a file name into its entities, ``suffix`` and ``extension``.

    The result is empty for a name that is not BIDS. Values hold only letters, digits and ``+``, so
    none can lead a path anywhere.

    Examples
    --------
    >>> parse_name("sub-01_bold_space-T1w_preproc.nii")
    {'sub': '01', 'space': 'T1w', 'desc': 'preproc', 'suffix': 'bold', 'extension': '.nii'}
    """
    for old, new in _RESPELLINGS:
        name = old.sub(new, name)
    match = _NAME.fullmatch(name)
    if not match:
        return {}
    pairs = [pair.split("-") for pair in match[1].split("_")[:-1]]
    entities = dict([*pairs, ["suffix", match[2]], ["extension", match[3]]])
    return entities if len(entities) == len(pairs) + 2 else {}


def format_name(entities: Entities, suffix: str, extension: str) -> str:
    """Write a file name with its entities in BIDS order."""
    for key, value in entities.items():
        if not re.fullmatch(_PAIR, f"{key}-{value}"):
            raise InputError(
                f"{value!r} cannot be the {key}- part of a file name. Use only letters and digits."
            )
    return "_".join([*_pairs(entities), suffix]) + extension


def acquisition(entities: Entities) -> dict[str, str]:
    """Keep the entities that come from the raw file's name, with ``run-01`` read as ``run-1``."""
    return {key: plain_value(key, value) for key, value in entities.items() if key not in _DERIVED}


def run_label(entities: Entities) -> str:
    """Name a run within its subject and task, as in ``ses-1_run-2``."""
    return "_".join(_pairs({k: v for k, v in acquisition(entities).items() if k in _OF_A_RUN}))


def unknown_entities(entities: Entities) -> dict[str, str]:
    """Keep a pipeline's own entities, such as C-PAC's ``reg-`` and HALFpipe's ``feature-``."""
    return {key: value for key, value in acquisition(entities).items() if key not in ENTITY_ORDER}


def shared_entities(runs: Sequence[Entities]) -> dict[str, str]:
    """Keep the entities that describe all of these runs, and are not about one file."""
    return {
        key: value
        for key, value in runs[0].items()
        if key not in ("sub", "hemi", "desc", "suffix", "extension")
        and all(entities.get(key) == value for entities in runs)
    }


def atlas_space(entities: Entities) -> str:
    """Name the space in which the atlas is needed, reading a mesh's density too."""
    space, density = entities.get("space", "native"), entities.get("den", "")
    return _MESHES[space].get(density, f"{space}:den-{density}") if space in _MESHES else space


def is_surface_space(space: str) -> bool:
    """Tell FreeSurfer's and the HCP's meshes (fsaverage5, fsnative, fsLR) from volume spaces."""
    return space.startswith("fs")


def is_image(name: str) -> bool:
    """Tell the name of an image in any usual format, whether or not we read that."""
    return _ANY_IMAGE.search(name) is not None and not name.endswith(PTSERIES)


def is_bold(entities: Entities) -> bool:
    """Tell a processed image of a run. Raw ones have neither ``space`` nor ``desc``."""
    return (
        entities.get("suffix") == "bold"
        and entities["extension"] in IMAGE_EXTENSIONS
        and "sub" in entities
        and ("space" in entities or "desc" in entities)
    )


def is_pipeline_series(entities: Entities) -> bool:
    """Tell a pipeline's ``sub-*_timeseries.tsv`` or CIFTI series, which has companions."""
    return (
        "sub" in entities
        and entities.get("suffix") == "timeseries"
        and entities["extension"] in (".tsv", PTSERIES)
        and entities.get("desc") != "confounds"
        and ("atlas" in entities or "seg" in entities)
    )


def is_denoised(entities: Entities) -> bool:
    """Tell whether another tool has already removed the confounds."""
    return any(mark in entities.get("desc", "").lower() for mark in ("denoised", "aroma"))


def plain_value(key: str, value: str) -> str:
    """Drop an index's leading zeros. Those of a label, such as a subject's, are part of it."""
    if key == "desc":
        return value.replace(".", "p")
    return (value.lstrip("0") or "0") if key in _INDICES and value.isdecimal() else value


def as_label(text: str) -> str:
    """Keep what a BIDS label may hold of any text, with a checksum for letters that it may not."""
    kept = "".join(re.findall(_VALUE, text))
    return kept if kept and text.isascii() else f"{kept}x{zlib.crc32(text.encode()):08x}"


def stem_of(name: str) -> str:
    """Drop a file name's extension, which has two parts in CIFTI, GIFTI and gzipped files."""
    return re.sub(r"(?<=.)(\.[dp]tseries|\.func)?\.[^.]*$", "", name.removesuffix(".gz"))


def printable(name: str) -> str:
    """Put a name on one line, with accents composed and nothing that an output cannot hold."""
    name = unicodedata.normalize("NFC", re.sub(r"[\t\r\n]+", " ", name.strip()))
    return re.sub(r"[\x00-\x1f\x7f\ud800-\udfff]", "\ufffd", name)


def _pairs(entities: Entities) -> list[str]:
    """Order the entities as BIDS does, with a pipeline's own after those of the acquisition."""
    n_raw = ENTITY_ORDER.index("hemi")
    order = [*ENTITY_ORDER[:n_raw], *sorted(entities.keys() - ENTITY_ORDER), *ENTITY_ORDER[n_raw:]]
    return [f"{key}-{entities[key]}" for key in order if key in entities]
