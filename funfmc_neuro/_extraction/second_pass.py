"""Reading a run's image again, to measure every voxel under the denoising that its parcels had."""

from collections.abc import Iterator, Sequence
from statistics import mode

import numpy as np

from .._atlas.label_images import resample
from .._engine.dense import Courses, Folded
from .._support.errors import InputError, warn
from .._support.limits import check_memory
from .._support.wording import distinct
from .cache import CachedRun
from .confounds import mark_xcpd_gaps
from .images import GiftiRun, ImageRun, NiftiRun, ReadBlocks, read_mask
from .parcel_means import is_faint, open_run
from .steps import Denoiser, confound_table
from .surroundings import surroundings


class RunImage:
    """The image behind a run that this job extracted, or found to be up to date."""

    def __init__(self, cached: CachedRun) -> None:
        assert cached.recipe
        sidecar, self.recipe = cached.sidecar, cached.recipe
        self.t_r = sidecar.get("RepetitionTime")
        self.censored = np.isin(np.arange(sidecar["NumberOfVolumes"]), sidecar["CensoredVolumes"])

    def products(
        self, courses: Courses, columns: np.ndarray, used: np.ndarray, layout: ImageRun
    ) -> np.ndarray:
        """Give the products (3 K) of `Folded` at each location of `layout`, over volumes `used`.

        A location is denoised and standardized as a parcel is, and is NaN if it has no signal. The
        courses were fitted to these `columns` of the run's series.
        """
        self.recipe.check_unchanged()
        run = self.recipe.run
        image, parcels, _ = open_run(run.files, self.recipe.parcellation, None, like=layout)
        if image.signature != layout.signature and not isinstance(image, NiftiRun):
            raise InputError(
                f"{run.files[0]} has other vertices or voxels than the cohort's first image, so "
                "they make no one dense map. Use images of one density and one pipeline."
            )
        zones, adjoining = surroundings(self.recipe.parcellation, image, parcels)
        is_own = np.arange(len(adjoining))[:, None] == columns + 1
        inside = np.ones(image.n_locations, bool)
        if run.mask and isinstance(image, NiftiRun):
            inside = read_mask(run.mask, image.grid).ravel(order="F")
        folded = self._fold(courses, is_own, adjoining[:, columns + 1], used)
        is_kept = self._kept_rows(image)
        check_memory(inside.sum() * folded.bytes_per_voxel, f"Reading {run.files[0]}", "Mask it.")

        products = np.full((3 * courses.values.shape[1], len(inside) + 1), np.nan, np.float32)
        means, deviations = np.full((2, len(inside) + 1), np.nan, np.float32)
        for span, read_blocks in image.pieces():
            chosen = np.flatnonzero(inside[span])
            chosen = chosen[zones[span][chosen].argsort(kind="stable")]
            found = folded.measure(_select(read_blocks, is_kept, chosen), zones[span][chosen])
            own = span.start + chosen
            products[:, own], means[own], deviations[own] = found

        slope, intercept = image.scaling
        levels, deviations = np.abs(means * slope + intercept), deviations * abs(slope)
        how = self.recipe.settings.standardize
        unit = deviations if how == "zscore" else levels / 100 if how == "psc" else 1
        is_lost = np.isnan(deviations) | (unit == 0)
        if not isinstance(image, NiftiRun):
            is_lost |= is_faint(levels + deviations)
        products *= slope / np.where(is_lost, np.nan, unit)
        if image.signature == layout.signature:
            return products[:, :-1]
        assert isinstance(image, NiftiRun) and isinstance(layout, NiftiRun)
        numbers = np.arange(1, len(inside) + 1).reshape(image.grid.shape, order="F")
        # A voxel beyond the image gets the last column, which is NaN.
        return products[:, resample(numbers, image.grid, layout.grid).ravel(order="F") - 1]

    def _fold(
        self, courses: Courses, own: np.ndarray, adjoining: np.ndarray, used: np.ndarray
    ) -> Folded:
        run, settings, kept = self.recipe.run, self.recipe.settings, ~self.censored
        table = confound_table(run, len(kept), settings, warnings=[])
        denoise = Denoiser(run, settings, table, self.censored, self.t_r)
        filters = bool(settings.high_pass or settings.low_pass)
        if filters:
            remedy = "Give its runs one by one, or leave out the filter."
            check_memory(80 * len(kept) ** 2, f"Filtering every voxel of {run.files[0]}", remedy)

        def clean(columns: np.ndarray) -> np.ndarray:
            whole = np.zeros((len(kept), columns.shape[1]))
            whole[kept] = columns
            return np.nan_to_num(denoise(whole)[used])

        is_used = np.isin(np.flatnonzero(kept), used)
        return Folded(courses, own, adjoining, clean, is_used, denoise.regressors[kept], filters)

    def _kept_rows(self, image: ImageRun) -> np.ndarray:
        """Mark the image's volumes that are kept. XCP-D may have cut out the others already."""
        run = self.recipe.run
        if run.outliers is None:
            return ~self.censored
        if isinstance(image, GiftiRun):  # which has no header to ask
            stored = np.arange(sum(map(len, next(image.pieces())[1]())))
        else:
            stored = np.arange(image.n_times)
        rows = mark_xcpd_gaps(stored[:, None], run.outliers, run.files[0])
        return np.isin(stored, rows[~self.censored])


def _select(
    read_blocks: ReadBlocks, is_kept: np.ndarray, chosen: np.ndarray
) -> Iterator[np.ndarray]:
    start = 0
    for block in read_blocks():
        kept = is_kept[start : (start := start + len(block))]
        # Indexing keeps a CIFTI block's order in memory, which `take` would have to change.
        own = block[:, chosen] if block.flags.f_contiguous else block.take(chosen, axis=1)
        yield own if kept.all() else own[kept]


def common_layout(images: Sequence[RunImage]) -> tuple[ImageRun, list[str]]:
    """Give a run on whose locations the maps will lie, and any warning of other grids."""
    first = images[0].recipe
    layout = open_run(first.run.files, first.parcellation, None)[0]
    if not isinstance(layout, NiftiRun):
        return layout, []
    volumes = {image.recipe.run.name: NiftiRun(image.recipe.run.files[0]) for image in images}
    usual = mode(own.signature for own in volumes.values())
    others = [name for name, own in volumes.items() if own.signature != usual]
    note = (
        f"{distinct(others, most=3)}: On another grid, so the dense maps take its nearest voxels."
    )
    return next(v for v in volumes.values() if v.signature == usual), [warn(note)] if others else []
