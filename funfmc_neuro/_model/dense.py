"""A model's loadings at every voxel or vertex, from one more pass over a cohort's images."""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.cifti2 import Cifti2Header, Cifti2Matrix, Cifti2MetaData, ScalarAxis
from nibabel.gifti import GiftiDataArray, GiftiMetaData

from .._atlas.label_images import hash_arrays
from .._cohort.cohort import Cohort, store_of
from .._cohort.run_store import StoredRun
from .._engine.curves import Curves, release_pages
from .._engine.dense import Courses, Covariances, GroupMap
from .._engine.intervals import MIN_FAMILIES_TO_TEST
from .._extraction.cache import read_arrays, write_arrays
from .._extraction.images import SIDES, CiftiRun, ImageRun, NiftiRun
from .._extraction.second_pass import RunImage, common_layout
from .._support.errors import InputError, warn
from .._support.limits import check_memory
from .._support.parallel import map_tasks, one_blas_thread
from .estimator import FunFMC, result_of
from .families import families_of
from .inputs import accepting_with, check_fit, read_data
from .people import loadings_in, own_curves

Image = nib.Nifti1Image | nib.Cifti2Image | tuple[nib.GiftiImage, nib.GiftiImage]

_VERSION = 2  # Raise it if a person's images give other covariances, and cached ones go stale.


@dataclass(frozen=True, eq=False)
class DenseMaps:
    """What `dense_maps` gives. Each image has one map for each cluster, in the model's order.

    It is a 4-D NIfTI image, a CIFTI dscalar, or a left and a right GIFTI image, as the runs were.
    Where over half of the people have no signal, a volume holds 0 and a surface NaN.

    Attributes
    ----------
    loadings : image
        The group's loadings. They are not penalised, so they can be negative under any method.
    z : image or None
        Their z against 0, from the spread between families. It leaves out the parcels around each
        voxel, whose noise smoothing would spread to it. None for fewer than 8 families.
    people : mapping of str to image
        Each subject's loadings, drawn toward the group's as far as their scan is noisy. An image is
        made when it is asked for.
    names : tuple of str
        The clusters' names, with tentative ones marked.
    credit : str
        What made the model.
    space : str
        The template or the mesh.
    n_families : int
    notes : list of str
        What was warned of.
    """

    loadings: Image = field(repr=False)
    z: Image | None = field(repr=False)
    people: Mapping[str, Image] = field(repr=False)
    names: tuple[str, ...]
    credit: str
    space: str
    n_families: int
    notes: list[str]

    @property
    def extension(self) -> str:
        """How a file of these images ends."""
        if isinstance(self.loadings, tuple):
            return ".func.gii"
        return ".dscalar.nii" if isinstance(self.loadings, nib.Cifti2Image) else ".nii.gz"

    def cortex(self, image: Image | None = None) -> np.ndarray | None:
        """Give an image, by default the loadings, as (2, n_vertices, n_clusters) on the mesh.

        The left hemisphere comes first. A NIfTI image gives None.
        """
        image = self.loadings if image is None else image
        if isinstance(image, tuple):
            return np.array([np.column_stack([own.data for own in side.darrays]) for side in image])
        if not isinstance(image, nib.Cifti2Image):
            return None
        axis, values = image.header.get_axis(1), np.asarray(image.dataobj).T
        cortex = np.full((2, max(axis.nvertices.values(), default=0), values.shape[1]), np.nan)
        for side, name in zip(cortex, SIDES, strict=True):
            is_own = axis.name == axis.to_cifti_brain_structure_name(name)
            side[axis.vertex[is_own]] = values[is_own]
        return cortex


def dense_maps(
    model: FunFMC, cohort: Cohort, *, groups: Any = None, n_jobs: int | None = None
) -> DenseMaps:
    """Give a model's loadings at every voxel or vertex, for the group and for each person.

    Each voxel is denoised, censored and scaled as the parcels of its run were. The images are read
    once more, a few volumes at a time. With a ``cache_dir`` in `load_bids`, another call reads only
    those that are still to do.

    Parameters
    ----------
    model : FunFMC
        Fitted, to these people or to others.
    cohort : Cohort
        From `load_bids`, on the model's parcels.
    groups : array-like, mapping or pandas.Series, optional
        Each subject's family, as in `FunFMC.fit`. By default, those of the fit.
    n_jobs : int, optional
        People to read at once. By default the model's.

    Returns
    -------
    DenseMaps
        Under ``standardize="zscore"``, loadings are in each voxel's own standard deviations.
    """
    result = result_of(model)
    rows = store_of(cohort).runs if isinstance(cohort, Cohort) else []
    if not rows or not all(run.image for row in rows for run in row):
        raise InputError(
            "Dense maps need the images, and these are parcel series. Pass a cohort as load_bids "
            "gives it, or give the command fMRIPrep's output or a table of images."
        )
    data = read_data(cohort, any_lengths=True)
    curves, present = own_curves(result, data)
    with accepting_with(model.accept, cohort):
        check_fit(result, data, curves.parcels)
        codes = families_of(result, cohort, data, groups)
    families = [np.flatnonzero(codes == code).tolist() for code in np.unique(codes)]
    can_test = len(families) >= MIN_FAMILIES_TO_TEST
    layout, notes = common_layout([RunImage(run.image) for row in rows for run in row])
    if not can_test:
        notes.append(
            warn(
                f"{len(families)} independent people are too few for a dense z map, which needs "
                f"{MIN_FAMILIES_TO_TEST}. The group's dense map is theirs alone, and noisy."
            )
        )
    shared = None
    # As in the fit, the response that everyone shares is no part of the clusters.
    is_removed = result.is_locked and result.options.get("signal") != "shared"
    if can_test and is_removed and cohort.timing == "locked":
        shared = Curves.of(store_of(cohort).series, store_of(cohort).run_lengths).centred().mean
    reader = _Reader(loadings_in(result.fit, present), curves.parcels, shared, layout)
    check_memory(
        16 * layout.n_locations * result.fit.n_clusters, "Dense maps", "Use a coarser grid."
    )
    n_jobs = result.n_jobs if n_jobs is None else n_jobs
    list(map_tasks(reader.prepare, rows, n_jobs=n_jobs, progress="Dense maps"))
    with one_blas_thread():
        group = GroupMap(lambda row: reader.read(rows[row]), families, layout.n_locations)
    space, names = cohort.provenance.space, tuple(result.cluster_labels)
    draw = partial(_as_image, layout, space, names, result.credit)
    return DenseMaps(
        loadings=draw(group.voxels, group.loadings),
        z=draw(group.voxels, group.z) if can_test else None,
        people=_People(dict(zip(cohort.subjects, rows, strict=True)), reader, group, draw),
        names=names,
        credit=result.credit,
        space=space,
        n_families=len(families),
        notes=notes,
    )


class _Reader:
    """Turns a person's images into their covariances, which wait on disk beside their series."""

    def __init__(
        self, loadings: np.ndarray, columns: np.ndarray, shared: np.ndarray | None, layout: ImageRun
    ) -> None:
        self.loadings, self.columns, self.shared, self.layout = loadings, columns, shared, layout
        self.spare_folder = Path(tempfile.mkdtemp(prefix="funfmc-"))  # for a cohort with no cache
        weakref.finalize(self, shutil.rmtree, self.spare_folder, ignore_errors=True)

    def prepare(self, runs: Sequence[StoredRun]) -> None:
        """Fill the cache, and send nothing back."""
        self.read(runs)

    def read(self, runs: Sequence[StoredRun]) -> Covariances:
        """Give the covariances from the cache, or else from the images."""
        recipes = [run.image.recipe for run in runs]
        path = recipes[0].binary_path("dense", self.spare_folder)
        series = list(self._observed(runs))
        key = [_VERSION, self.layout.signature, hash_arrays(self.loadings, *series)]
        key += [recipe.table_key for recipe in recipes]
        if stored := read_arrays(path, key, *Covariances._fields):
            return Covariances(*(stored[name] for name in Covariances._fields))
        products = reduce(np.add, map(self._products, runs, series))
        covariances = Covariances.of(products, series, self.loadings)
        write_arrays(path, key, **covariances._asdict())
        return covariances

    def _observed(self, runs: Sequence[StoredRun]) -> Iterator[np.ndarray]:
        """Give each run's series of the model's parcels, without its gaps and centred."""
        start = 0
        for run in runs:
            times = slice(start, start := start + run.n_times)
            values = run.values - (0 if self.shared is None else self.shared[times])
            values = values[np.ix_(~run.censored, self.columns)].astype(float)
            release_pages([run.values])
            yield values - values.mean(axis=0)

    def _products(self, run: StoredRun, series: np.ndarray) -> np.ndarray:
        courses, used = Courses.fit(series, self.loadings), np.flatnonzero(~run.censored)
        return RunImage(run.image).products(courses, self.columns, run.first + used, self.layout)


@dataclass(frozen=True, eq=False, repr=False)
class _People(Mapping[str, Image]):
    """Each subject's image, made on demand."""

    runs: dict[str, list[StoredRun]]
    reader: _Reader
    group: GroupMap
    draw: Callable[[np.ndarray, np.ndarray], Image]

    def __getitem__(self, subject: str) -> Image:
        with one_blas_thread():
            return self.draw(*self.group.of_person(self.reader.read(self.runs[subject])))

    def __contains__(self, subject: object) -> bool:
        return subject in self.runs

    def __iter__(self) -> Iterator[str]:
        return iter(self.runs)

    def __len__(self) -> int:
        return len(self.runs)


def _as_image(
    layout: ImageRun,
    space: str,
    names: Sequence[str],
    credit: str,
    places: np.ndarray,
    values: np.ndarray,
) -> Image:
    """Put `values` (n, n_clusters) at some `places` among the locations of `layout`."""
    is_volume = isinstance(layout, NiftiRun)
    maps = np.full((len(names), layout.n_locations), 0 if is_volume else np.nan, np.float32)
    maps[:, places] = np.nan_to_num(values.T) if is_volume else values.T
    if isinstance(layout, NiftiRun):
        affine = np.reshape(layout.grid.affine, (4, 4))
        volume = nib.Nifti1Image(maps.T.reshape((*layout.grid.shape, -1), order="F"), affine)
        for set_form in (volume.set_sform, volume.set_qform):
            set_form(affine, "mni" if space.startswith("MNI") else "aligned")
        volume.header.set_xyzt_units("mm", "sec")  # Workbench warns of a fourth axis with no unit.
        volume.header["descrip"] = credit
        return volume
    if isinstance(layout, CiftiRun):
        matrix = Cifti2Matrix()
        matrix.extend([ScalarAxis(names).to_mapping(0), layout.index_map])
        matrix.metadata = Cifti2MetaData(GeneratedBy=credit)
        scalars = nib.Cifti2Image(maps, Cifti2Header(matrix))
        scalars.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
        return scalars
    left, right = (
        nib.GiftiImage(
            darrays=[
                GiftiDataArray(own, meta={"Name": n}) for n, own in zip(names, half, strict=True)
            ],
            meta=GiftiMetaData(AnatomicalStructurePrimary=side, GeneratedBy=credit),
        )
        for side, half in zip(SIDES, np.hsplit(maps, 2), strict=True)
    )
    return left, right
