"""The saved model: a NumPy archive of plain arrays with one JSON header, and no pickle.

Users pass it on, so all that is about any one person goes in a second such archive beside it.
"""

import hashlib
import json
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._atlas.load import atlas_from_arrays, atlas_from_table, atlas_to_arrays
from .._cohort.cohort import Headcount
from .._cohort.subjects import person_and_session
from .._engine.checks import REPRODUCIBLE, SEARCH_LEFT_OUT, Check, Tested
from .._engine.clusters import Fit, averaging_matrix, with_pure_rows
from .._engine.curves import Basis, Curves
from .._engine.intervals import family_errors
from .._engine.method import Account, Method
from .._engine.published import solve_given_pure
from .._engine.stable import Stable
from .._support.errors import CHECKS, FunFMCWarning, InputError, warn
from .._support.files import atomic_path, without_folders
from .._support.limits import check_memory, check_size
from .._support.wording import count
from .._version import __version__
from .result import Result

_FORMAT = "funfmc-neuro model"
FORMAT_VERSION = 3

_LIKE_LOADINGS = ("pure", "loadings", "unpinned", "anchors", "errors", "bias")
_FIT_ARRAYS = (*_LIKE_LOADINGS, "factors", "reproducibility", "pure_frequency")
_FIT_PLAIN = ("method", "n_basis", "delta", "diagnostics", "degrees", "errors_include_search")
_PLAIN = ("options", "named", "is_locked", "had_groups")
_PERSONAL = ("subjects", "warnings", "accepted")


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Write the fitted model to a versioned file that holds nothing about any one person.

    The subjects' IDs, families and fingerprints go in ``NAME.people`` beside ``NAME.npz``. Pass on
    the model alone, and keep the two together yourself. The same fit gives the same bytes.

    Parameters
    ----------
    path : path-like
        Where to write, by convention ending in ``.npz``.
    """
    fit, parcels = result.fit, result.parcels
    is_by_family = not fit.errors_include_search  # Otherwise each row is a split of everyone.
    own = result.atlas if result.atlas and not result.atlas.is_bundled else None
    own_atlas, geometry = atlas_to_arrays(own) if own else (None, {})
    header = {
        "is_first_release": isinstance(result, _FirstResult),
        "n_subjects": len(result.families),
        "n_people": result.headcount.n_people,
        "n_families": result.n_families,
        "accepted": {check: CHECKS[check] for check in result.accepted},  # Evidence names people.
        "warnings": [without_folders(own) for own in result.warnings if _is_general(own, result)],
        "atlas": result.atlas and result.atlas.name,
        "atlas_source": getattr(result.atlas, "source", "auto"),
        "own_atlas": own_atlas,
        "preparation": result.preparation,
        "parcels": parcels.astype(object).where(parcels.notna(), None).to_dict("list"),
        "run_lengths": result.run_lengths,
        "cluster_names": result.cluster_names,
        **{name: getattr(result, name) for name in _PLAIN},
        **_fit_header(fit),
    }
    arrays: dict[str, Any] = {
        "kept": result.kept,
        "pattern": result.pattern,
        **_fit_arrays(replace(fit, errors=_pooled(fit.errors)) if is_by_family else fit),
        **{f"atlas/{name}": array for name, array in geometry.items()},
    }
    with atomic_path(path) as temporary:
        _write(temporary, header, arrays)
        if result.fingerprints is not None or header["is_first_release"]:
            _save_people(result, people_file(path), fit.errors if is_by_family else None)


def _save_people(result: Result, path: Path, errors: np.ndarray | None) -> None:
    header = {name: getattr(result, name) for name in _PERSONAL}
    arrays = {"groups": result.families, "fingerprints": result.fingerprints, "errors": errors}
    with atomic_path(path) as temporary:
        _write(temporary, header | {"of": _mark(result.fit.loadings)}, arrays)


def people_file(model_file: str | os.PathLike[str]) -> Path:
    """Name the file of a model's people."""
    return Path(f"{os.fspath(model_file).removesuffix('.npz')}.people")


def _write(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    stamp = {"format": _FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
    text = json.dumps(stamp | header, default=np.generic.item)
    arrays = {"header": np.frombuffer(text.encode(), np.uint8)} | arrays
    with path.open("wb") as file:
        np.savez_compressed(file, **{key: own for key, own in arrays.items() if own is not None})


def _is_general(text: str, result: Result) -> bool:
    """Tell whether a message names none of the subjects, by ID or by position."""
    people = {person_and_session(row)[0] for row in result.subjects or ()}
    named = (re.escape(person) for person in people if person in text)
    patterns = [r"X\[\d", *(rf"(?<![^\W_]|\.){person}(?![^\W_]|\.\d)" for person in named)]
    return not re.search("|".join(patterns), text)


def _pooled(errors: np.ndarray) -> np.ndarray:
    """Swap the families' errors for their principal axes, which have the same covariance."""
    _, sizes, axes = np.linalg.svd(errors.reshape(len(errors), -1), full_matrices=False)
    pooled = np.zeros_like(errors)
    pooled[: len(axes)] = (sizes[:, None] * axes).reshape(-1, *errors.shape[1:])
    return pooled * errors.any(axis=0)  # Pure parcels have none at all.


def _mark(loadings: np.ndarray) -> str:
    return hashlib.sha256(loadings.astype("<f8").tobytes()).hexdigest()


def _fit_header(fit: Fit) -> dict[str, Any]:
    coarser = {k: _fit_header(own) for k, own in fit.resolutions.items() if isinstance(own, Fit)}
    return {name: getattr(fit, name) for name in _FIT_PLAIN} | {"resolutions": coarser}


def _fit_arrays(fit: Fit) -> dict[str, np.ndarray]:
    arrays = {name: getattr(fit, name) for name in _FIT_ARRAYS}
    arrays |= {f"selection/{name}": column for name, column in fit.selection.items()}
    for k, own in fit.resolutions.items():
        if isinstance(own, Fit):
            arrays |= {f"resolutions/{k}/{name}": part for name, part in _fit_arrays(own).items()}
        else:
            arrays[f"resolutions/{k}"] = own
    return arrays


def load(path: str | os.PathLike[str]) -> Result:
    """Read a fit, with its people if their file is there, or say why the file is not one."""
    remedy = "Give a file that FunFMC.save wrote. Parcel series are read by load_timeseries."
    with _opened(path, remedy) as (header, arrays):
        if header["format_version"] == 1:
            _upgrade_format_1(header, arrays)
        if header["format_version"] <= 2:
            header |= {"method": header["options"]["method"], "resolutions": {}}
            header |= {"had_groups": False, "accepted": {}}
            header["options"]["signal"] = "individual"
            # Not by the format, since a fit of the first release may have been saved again.
            header["is_first_release"] = "fingerprints" not in arrays
        else:
            _add_people(header, arrays, people_file(path))
        result = _assemble(header, arrays)
    if header["format_version"] == 1:
        warn(f"{path} is from the first release. {SEARCH_LEFT_OUT.warning}")
    return result


def _add_people(header: dict[str, Any], arrays: dict[str, Any], path: Path) -> None:
    """Take the people from their file, or else put in as many nameless ones."""
    n_subjects = header["n_subjects"]
    check_size(path, n_subjects=n_subjects)
    header["subjects"], arrays["groups"] = None, np.arange(n_subjects) % header["n_families"]
    if not path.exists():
        return
    with _opened(path, "Restore it, or remove it to open the model alone.") as (people, theirs):
        if people["of"] == _mark(arrays["loadings"]):
            header |= {name: people[name] for name in _PERSONAL}
            arrays |= theirs
        else:
            warn(f"{path} has the people of another model, and is not read.")


@contextmanager
def _opened(
    path: str | os.PathLike[str], remedy: str
) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Give an archive's header and arrays, and take any failure in using them for damage."""
    try:
        with zipfile.ZipFile(path) as archive:
            expanded = sum(member.file_size for member in archive.infolist())
            check_memory(2 * expanded, f"Opening {path}", "Check that it is a saved model.")
            header = json.loads(_read_array(archive, "header").tobytes())
            _check_version(header, path)
            names = [name.removesuffix(".npy") for name in archive.namelist()]
            arrays = {name: _read_array(archive, name) for name in names}
        yield header, arrays
    except (InputError, FunFMCWarning):
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except Exception as error:  # a damaged archive can fail in zipfile, zlib, NumPy or here
        raise InputError(
            f"{path} is not a saved model, or is damaged ({error}). {remedy}"
        ) from error


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def _check_version(header: dict[str, Any], path: object) -> None:
    if header["format"] != _FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has model format version {header['format_version']}, from funfmc-neuro "
            f"{header.get('written_by')}, and this release ({__version__}) reads up to "
            f"{FORMAT_VERSION}. Upgrade funfmc-neuro."
        )


def _folder(arrays: dict[str, Any], name: str) -> dict[str, np.ndarray]:
    return {key[len(name) :]: array for key, array in arrays.items() if key.startswith(name)}


def _assemble_fit(header: dict[str, Any], arrays: dict[str, Any], n_parcels: int) -> Fit:
    coarser = _folder(arrays, "resolutions/")
    resolutions: dict[int, Any] = {int(k): coarser[k] for k in coarser if "/" not in k}
    for k, own in header["resolutions"].items():
        resolutions[int(k)] = _assemble_fit(own, _folder(coarser, f"{k}/"), n_parcels)
    shapes = {arrays[name].shape[-2:] for name in _LIKE_LOADINGS}
    if shapes != {(n_parcels, len(arrays["reproducibility"]))}:
        raise ValueError("its arrays disagree in shape")
    return Fit(
        selection=_folder(arrays, "selection/"),
        resolutions=resolutions,
        **{name: arrays[name] for name in _FIT_ARRAYS},
        **{name: header[name] for name in _FIT_PLAIN},
    )


def _assemble(header: dict[str, Any], arrays: dict[str, Any]) -> Result:
    arrays = dict.fromkeys(["factors", "fingerprints"]) | arrays
    parcels = pd.DataFrame(
        {
            name: [np.nan if cell is None else cell for cell in cells]
            for name, cells in header["parcels"].items()
        }
    )
    kept = arrays["kept"]
    if kept.max() >= len(parcels):
        raise ValueError("its arrays disagree in shape")
    if own_atlas := header.get("own_atlas"):
        atlas = atlas_from_arrays(own_atlas, _folder(arrays, "atlas/"))
    else:
        name = header["atlas"]
        atlas = name and atlas_from_table(name, parcels, header["atlas_source"])
    n_rows = len(arrays["groups"])
    n_people = header.get("n_people") or Headcount.of(header["subjects"] or []).n_people or n_rows
    kind = _FirstResult if header["is_first_release"] else Result
    return kind(
        fit=_assemble_fit(header, arrays, len(kept)),
        parcels=parcels,
        atlas=atlas,
        kept=kept,
        families=arrays["groups"],
        preparation=header.get("preparation", {}),
        fingerprints=arrays["fingerprints"],
        headcount=Headcount(n_people, n_rows),
        pattern=arrays.get("pattern"),
        run_lengths=tuple(header["run_lengths"]),
        cluster_names=tuple(header.get("cluster_names", ())),
        **{name: header[name] for name in (*_PLAIN, *_PERSONAL)},
    )


# Fits of the first release, whose numbers stay as they are. All that differs for them is here.


def _upgrade_format_1(header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Fill in what the first release did not store."""
    header |= {"subjects": None, "atlas_source": "auto", "errors_include_search": False}
    header |= {"degrees": len(arrays["errors"]) - 1, "is_locked": True}
    arrays |= {"unpinned": arrays["loadings"], "anchors": averaging_matrix(arrays["pure"])}


class _FirstResult(Result):
    """A fit whose errors are the subjects' influence on it, and that has no fingerprints."""

    @property
    def method(self) -> Method:
        method = super().method
        return _FirstStable.from_options(self.options) if isinstance(method, Stable) else method

    def recognises(self, curves: Curves, fingerprints: np.ndarray) -> np.ndarray:
        # Only the same data in the same order give the same errors.
        curves, pure, errors = curves.centred(), self.fit.pure, self.fit.errors
        if isinstance(self.method, Stable):
            _, influence = solve_as_first_stable(curves, self.basis, pure, self.fit.loadings)
        else:
            _, influence = solve_given_pure(curves, self.basis, pure)
        gaps = np.abs(family_errors(influence, self.families) - errors).max(axis=(1, 2))
        return (gaps <= 1e-3 * np.abs(errors).max())[self.families]


class _FirstStable(Stable):
    """`stable` as it was: a single search, with a lower mark for K."""

    mark_for_k = REPRODUCIBLE

    def describe(self, fit: Fit) -> Account:
        return Account(
            name=super().describe(fit).name,
            steps=[self.describe_search(), self.describe_choice(fit, "median")],
            errors="each subject's influence on the loadings (the delta method)",
            reproducibility=f"a median over {count(self.n_splits, 'split')}",
        )

    def checks(self, fit: Fit, tested: Tested) -> dict[str, Check]:
        # Its selection curve has no errors, by which to call a choice close.
        checks = super().checks(replace(fit, selection={}), tested)
        del checks["replicates"]
        return checks | {"search": SEARCH_LEFT_OUT}


def solve_as_first_stable(
    curves: Curves, basis: Basis, pure: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the loadings (p, K) and each subject's influence on them (n, p, K).

    Row j of T W, without parcel j's product with itself, is A_j C (Aᵀ W − A_jᵀ W_j). That gives
    A C, which is linear in the subjects, and Wᵀ A C is C.
    The A in that bracket is `rows`.
    """
    anchors = averaging_matrix(pure)
    without_self = np.linalg.pinv(rows.T @ anchors - rows[:, :, None] * anchors[:, None])

    def products(chunk: np.ndarray, _: slice) -> np.ndarray:
        x = basis.project(chunk)
        cross = x.mT @ (x @ anchors) - np.einsum("lrj,lrj->lj", x, x)[:, :, None] * anchors
        return np.einsum("ljk,jkt->ljt", cross, without_self)

    influence = curves.stack(products)
    inverse = np.linalg.pinv(anchors.T @ influence.mean(axis=0))
    loadings = influence.mean(axis=0) @ inverse
    for own in influence:
        own[:] = (own - loadings @ (anchors.T @ own)) @ inverse * ~pure.any(axis=1, keepdims=True)
    return with_pure_rows(loadings, pure), influence
