"""From the options to one of the two kinds of input, images or parcel series."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from .. import _defaults
from .._atlas.atlas import Atlas, template_of
from .._atlas.load import for_maps, load_atlas, pinned
from .._atlas.schaefer import Source
from .._cohort.cohort import Cohort
from .._discovery.selection import Selection
from .._discovery.series_files import holds_series
from .._discovery.user_table import is_run_table, lists_images
from .._extraction.assembly import CohortRules
from .._extraction.load_bids import ImageDataset, Outcome
from .._extraction.steps import Settings
from .._support.errors import InputError
from .._timeseries.load_timeseries import SeriesFiles
from .._timeseries.options import SeriesOptions
from .derivative import describe_dataset
from .options import DENOISE, LAYOUT, SELECT, TIMING, Analysis, given

if TYPE_CHECKING:
    from .._model.estimator import FunFMC

_RULES = ["--min-retained", "--max-missing", "--participants-file", *TIMING]
_SETTINGS = [*DENOISE, "--standardize", "--min-coverage"]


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
        # Surface runs need no volume, so the lack of one must not stop their analysis.
        may_lack_volume = self.plan.space.startswith("fs") and template_of(atlas).space is None
        return cohort, for_maps(atlas) if may_lack_volume else atlas


@dataclass(frozen=True)
class SeriesInput(SeriesFiles):
    """Parcel series, with the source of the volume for an atlas that their names may reveal."""

    atlas_source: Source | None = None

    def load(self, analysis: Analysis) -> tuple[Cohort, Atlas | None]:
        """Give the cohort, and the atlas to draw its maps with."""
        cohort = self.cohort()
        used: Source = "bundled" if cohort.provenance.atlas_source == "bundled" else "auto"
        return cohort, cohort.atlas and for_maps(cohort.atlas, self.atlas_source or used)


def read_settings(args: Namespace) -> Settings:
    """Gather how images are to become series."""
    return Settings(**given(args, *_SETTINGS))


def read_series(args: Namespace, paths: Sequence[Path]) -> SeriesInput:
    """Gather how series are to be read."""
    return SeriesInput(
        paths,
        _read_atlas(args) if args.atlas or args.atlas_file or args.atlas_labels else None,
        Selection(**given(args, *SELECT)),
        _read_rules(args),
        **given(args, "--standardize", "--atlas-source"),
        layout=SeriesOptions(**given(args, *LAYOUT)),
        drafts=None if given(args, "--dry-run") else args.output_dir,
    )


def read_input_dir(args: Namespace) -> ImageInput | SeriesInput:
    """Take the folder's images or its series, whichever it has and the options ask for."""
    series_options = [flag for flag in LAYOUT if given(args, flag)]
    if is_run_table(args.input_dir):
        has_images = lists_images(args.input_dir)
    else:
        suggests_images = (args.atlas_file or args.filters) and not series_options
        prefer_images = bool(_image_options(args) or suggests_images)
        has_images = not holds_series(args.input_dir, prefer_images=prefer_images)
    if has_images:
        if series_options:
            raise InputError(
                f"{args.input_dir} holds no parcel series, and only those can take "
                f"{', '.join(series_options)}. Leave that out."
            )
        selection = Selection(**given(args, *SELECT, "--space"))
        rules, settings = _read_rules(args), read_settings(args)
        return ImageInput(
            args.input_dir, _read_atlas(args), selection, settings, rules, args.skip_failed
        )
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
    inherited = result_of(model).preparation
    if isinstance(source, SeriesInput):
        standardize = args.standardize or inherited.get("standardize", source.standardize)
        return replace(source, standardize=standardize)
    if args.denoise_strategy or args.confounds:
        inherited = {key: value for key, value in inherited.items() if key == "standardize"}
    elif inherited.get("denoise_strategy") == "custom":
        raise InputError(
            f"{args.model_file} was fitted on series with confounds of the user's choice. Name "
            "them again with --confounds, or give a --denoise-strategy."
        )
    return replace(source, settings=Settings(**inherited | given(args, *_SETTINGS)))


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
    columns = given(args, "--family-column", "--compare-column").values()
    return CohortRules(**given(args, *_RULES), questions=[*(args.formulas or ()), *columns])


def _read_atlas(args: Namespace) -> Atlas:
    if args.atlas and args.atlas_file:
        raise InputError("--atlas and --atlas-file each name an atlas. Give only one.")
    if args.atlas_labels and not args.atlas_file:
        raise InputError("--atlas-labels describes an --atlas-file. Give that too.")
    named = args.atlas_file or args.atlas or _defaults.ATLAS
    return load_atlas(named, labels=args.atlas_labels, source=args.atlas_source or "auto")
