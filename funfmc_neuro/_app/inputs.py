"""From the options to one of the two kinds of input, images or parcel series."""

import logging
from argparse import Namespace
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from .. import _defaults
from .._atlas.atlas import Atlas
from .._atlas.load import for_maps, load_atlas, pinned
from .._atlas.schaefer import ATLAS_NAMES, Source
from .._cohort.cohort import Cohort
from .._discovery.bids_names import parse_name
from .._discovery.selection import Selection
from .._discovery.series_files import holds_series
from .._discovery.user_table import is_run_table, lists_images
from .._extraction.assembly import CohortRules
from .._extraction.load_bids import ImageDataset, Outcome
from .._extraction.steps import Settings
from .._support.errors import InputError
from .._support.files import read_json
from .._support.wording import distinct
from .._timeseries.load_timeseries import SeriesFiles
from .._timeseries.options import SeriesOptions
from .derivative import describe_dataset
from .options import DENOISE, LAYOUT, SELECT, TIMING, Analysis, given, keyword
from .output_names import SUBJECT_FOLDERS

if TYPE_CHECKING:
    from .._model.estimator import FunFMC

_RULES = ["--min-retained", "--max-missing", "--participants-file", *TIMING]
_SETTINGS = [*DENOISE, "--standardize", "--min-coverage"]
_SCHAEFER = "Schaefer2018"

logger = logging.getLogger(__name__)


class ImageInput(ImageDataset):
    """Preprocessed images, whose series are cached in the analysis's output folder."""

    @property
    def dataset(self) -> Path:
        """The derivatives folder."""
        return self.plan.root

    @property
    def paths(self) -> list[Path]:
        """What must not be written to."""
        return [self.folder, self.dataset]

    def extract(self, analysis: Analysis, *, expect_cached: bool = False) -> list[Outcome]:
        """Bring the cached series up to date."""
        outcomes = self.update_cache(
            analysis.output_dir, analysis.n_jobs, analysis.label, expect_cached
        )
        describe_dataset(analysis, self.used_atlas)
        return outcomes

    def load(self, analysis: Analysis) -> tuple[Cohort, Atlas | None]:
        """Give the cohort, and the atlas to draw its maps with."""
        cohort = self.cohort(self.extract(analysis, expect_cached=True), analysis.output_dir)
        atlas = pinned(self.used_atlas, analysis.output_dir)
        # Surface runs need no volume, so none is downloaded for them.
        return cohort, for_maps(atlas) if self.plan.space.startswith("fs") else atlas


@dataclass(frozen=True)
class SeriesInput(SeriesFiles):
    """Parcel series, with the source of the volume for an atlas that their names may reveal."""

    atlas_source: Source | None = None

    def load(self, analysis: Analysis) -> tuple[Cohort, Atlas | None]:
        """Give the cohort, and the atlas to draw its maps with."""
        cohort = self.cohort()
        used: Source = "bundled" if cohort.provenance.atlas_source == "bundled" else "auto"
        return cohort, cohort.atlas and for_maps(cohort.atlas, self.atlas_source or used)


def read_series(args: Namespace, paths: Sequence[Path]) -> SeriesInput:
    """Gather how series are to be read."""
    return SeriesInput(
        paths,
        _read_atlas(args) if args.atlas or args.atlas_file or args.atlas_labels else None,
        Selection(**given(args, *SELECT)),
        _read_rules(args),
        **given(args, "--standardize", "--atlas-source", "--t-r"),
        layout=SeriesOptions(**given(args, *LAYOUT)),
        drafts=None if given(args, "--dry-run") else args.output_dir,
    )


def read_input_dir(args: Namespace) -> ImageInput | SeriesInput:
    """Take the folder's images or its series, whichever it has and the options ask for."""
    series_options = [flag for flag in (*LAYOUT, "--t-r") if given(args, flag)]
    found = _extracted_before(args) if getattr(args, "analysis_level", None) == "group" else []
    if is_run_table(args.input_dir):
        has_images = lists_images(args.input_dir)
    else:
        suggests_images = (args.atlas_file or args.filters or found) and not series_options
        prefer_images = bool(_image_options(args) or suggests_images)
        has_images = not holds_series(args.input_dir, prefer_images=prefer_images)
    if has_images:
        if series_options:
            raise InputError(
                f"{args.input_dir} holds no parcel series, and only those can take "
                f"{', '.join(series_options)}. Leave that out."
            )
        args, atlas = _like_participant_level(args, found)
        selection = Selection(**given(args, *SELECT, "--space"))
        rules, settings = _read_rules(args), read_settings(args)
        return ImageInput(args.input_dir, atlas, selection, settings, rules, args.skip_failed)
    _refuse_image_options(args, args.input_dir)
    return read_series(args, [args.input_dir])


def read_input_like(args: Namespace, model: "FunFMC") -> ImageInput | SeriesInput:
    """Read new people as those of `model` were read, where the options don't say otherwise."""
    from .._model.estimator import result_of

    first, *others = args.files
    if others or (first.is_file() and not is_run_table(first)):
        _refuse_image_options(args, first)
        source: ImageInput | SeriesInput = read_series(args, args.files)
    else:
        source = read_input_dir(Namespace(**vars(args), input_dir=first))
    if model.atlas_ and not (args.atlas or args.atlas_file):
        atlas = model.atlas_
        if atlas.is_bundled and args.atlas_source:
            atlas = load_atlas(atlas.name, source=args.atlas_source)
        source = replace(source, atlas=atlas)
        if isinstance(source, SeriesInput):
            source = replace(source, is_models_atlas=True)
    inherited = result_of(model).preparation
    if isinstance(source, SeriesInput):
        standardize = args.standardize or inherited.get("standardize", source.standardize)
        return replace(source, standardize=standardize)
    # Release 0.2 saved no more of them than this word.
    if inherited.get("denoise_strategy") == "custom" and not _names_regressors(args):
        raise InputError(
            f"{args.model_file} was fitted on series with confounds of the user's choice. Name "
            "them again with --confounds, or give a --denoise-strategy."
        )
    args = _filled_in(args, _carried_over(args, [inherited]), "the model")
    source = replace(source, settings=read_settings(args))
    if (space := inherited.get("space")) and first.is_dir() and not (args.space or args.filters):
        alike = replace(source, selection=replace(source.selection, space=space))
        with suppress(InputError):  # Another space serves, where these people lack the model's.
            return alike if alike.plan.runs else source
    return source


def read_settings(args: Namespace) -> Settings:
    """Gather how images are to become series."""
    settings = given(args, *_SETTINGS)
    turned_off = {"dummy_scans": "auto", "high_pass": 0, "low_pass": 0}
    if args.denoise_strategy != "scrubbing":
        turned_off["fd_thresh"] = 0
    return Settings(**{k: value for k, value in settings.items() if value != turned_off.get(k)})


# Settings that were recorded carry over, unless they are given anew.


class _Extracted(NamedTuple):
    entities: dict[str, str]
    space: str
    settings: dict[str, Any]


def _like_participant_level(args: Namespace, found: list[_Extracted]) -> tuple[Namespace, Atlas]:
    """Fill in the atlas, the space and the settings of the series in the output folder."""
    filled = {}
    atlases = {tuple(map(own.entities.get, ("atlas", "seg", "scale"))) for own in found}
    if len(atlases) == 1 and not (args.atlas or args.atlas_file):
        filled["atlas"] = _bundled_name(found[0].entities, args.output_dir)
    atlas = _read_atlas(Namespace(**vars(args) | filled))
    on_atlas = [own for own in found if atlas.entities.items() <= own.entities.items()]
    spaces = {own.space for own in on_atlas if "space" in own.entities}
    if len(spaces) == 1 and args.input_dir.is_dir() and not (args.space or args.filters):
        filled["space"] = spaces.pop()
    filled |= _carried_over(args, [own.settings for own in on_atlas or found])
    return _filled_in(args, filled, "the participant level's series"), atlas


def _extracted_before(args: Namespace) -> list[_Extracted]:
    """Describe the chosen runs' series that have this label, or else those with none."""
    selection = Selection(**given(args, "--participant-label", "--session-id", "--task-id"))
    by_label = defaultdict(list)
    sidecars = (args.output_dir.glob(f"{own}/*_timeseries.json") for own in SUBJECT_FOLDERS)
    for path in chain(*sidecars):
        if not selection.rejects(name := parse_name(path.name)):
            with suppress(InputError, LookupError, TypeError):  # Extraction mends what is damaged.
                record = read_json(path)
                space = ":res-".join(filter(None, [record["Atlas"]["Space"], name.get("res")]))
                by_label[name.get("desc")].append(_Extracted(name, space, {**record["Settings"]}))
    return by_label[args.label] or by_label[None]


def _bundled_name(entities: Mapping[str, str], output_dir: Path) -> str:
    """Name the atlas that a file's entities stand for."""
    subcortex = entities.get("atlas", "").removeprefix(_SCHAEFER)
    cortex = f"Schaefer{entities.get('scale')}-{entities.get('seg', '').removesuffix('Networks')}"
    if cortex not in ATLAS_NAMES:
        raise InputError(
            f"The series in {output_dir} are of your own atlas, {entities.get('atlas')}. Give its "
            "--atlas-file again, or name another with --atlas."
        )
    return "+".join(filter(None, [cortex, subcortex]))


def _carried_over(args: Namespace, recorded: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Give the recorded settings that were not given anew, on which all records must agree."""
    anew = set(given(args, *_SETTINGS))
    if _names_regressors(args):
        anew |= {"denoise_strategy", "confounds"}
    defaults, filled = Settings().as_json(), {}
    records = [defaults | _as_chosen(own) for own in recorded or [{}]]
    for name in [name for name in map(keyword, _SETTINGS) if name not in anew]:
        if len(values := {str(own[name]) for own in records}) > 1:
            raise InputError(
                f"The series in {args.output_dir} differ in {name}: {distinct(values)}. Give the "
                "one that you want, or run the participant level again for everyone."
            )
        if records[0][name] != defaults[name]:
            filled[name] = records[0][name]
    return filled


def _as_chosen(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out the motion threshold where it only followed from the strategy."""
    if settings.get("denoise_strategy") != "scrubbing":
        return dict(settings)
    implied = ("fd_thresh", Settings(denoise_strategy="scrubbing").fd_thresh)
    return dict(item for item in settings.items() if item != implied)


def _names_regressors(args: Namespace) -> bool:
    return bool(args.denoise_strategy or args.confounds)


def _filled_in(args: Namespace, settings: dict[str, Any], whose: str) -> Namespace:
    words = []
    for name, value in settings.items():
        values = [] if value is True else value if isinstance(value, list) else [value]
        words += [f"--{name.replace('_', '-')}", *map(str, values)]
    if words:
        logger.info("As in %s: %s", whose, " ".join(words))
    return Namespace(**vars(args) | settings)


def _refuse_image_options(args: Namespace, series: Path) -> None:
    flags = _image_options(args)
    if args.denoise_strategy == "none":
        flags.remove("--denoise-strategy")
    if flags:
        raise InputError(
            f"{series} holds parcel series, and only images can take "
            f"{', '.join(flags)}. Leave that out, or give fMRIPrep's output."
        )


def _image_options(args: Namespace) -> list[str]:
    return [flag for flag in ("--space", "--min-coverage", *DENOISE) if given(args, flag)]


def _read_rules(args: Namespace) -> CohortRules:
    columns = given(args, "--family-column", "--compare-column")
    if columns.get("family_column", "").lower() == "none":
        del columns["family_column"]
    questions = [*(args.formulas or ()), *columns.values(), *(args.where or ())]
    where = " and ".join(f"({own})" if args.where[1:] else own for own in args.where or ())
    return CohortRules(**given(args, *_RULES), questions=questions, where=where or None)


def _read_atlas(args: Namespace) -> Atlas:
    if args.atlas and args.atlas_file:
        raise InputError("--atlas and --atlas-file each name an atlas. Give only one.")
    if args.atlas_labels and not args.atlas_file:
        raise InputError("--atlas-labels describes an --atlas-file. Give that too.")
    named = args.atlas_file or args.atlas or _defaults.ATLAS
    source: Source = "auto" if args.atlas_file else args.atlas_source or "auto"
    return load_atlas(named, labels=args.atlas_labels, source=source)
