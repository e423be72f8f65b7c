"""The public surface, one line for each thing that a user's program can depend on.

To add what is new to the released list: python -m tests.promises.surface
"""

import argparse
import importlib
import inspect
import json
import tempfile
import warnings
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import funfmc_neuro
from funfmc_neuro._cli import bids_app, tools
from funfmc_neuro.simulation import make_fmriprep_dataset

RELEASED = Path(__file__).with_name("released.txt")
MODULES = ["", ".plotting", ".simulation", ".metrics", ".baselines"]
# Our own packages share these members. The API page leaves them out, so they are not promised.
INTERNAL = {
    "funfmc_neuro.Atlas": {
        "cifti_structures",
        "cohort",
        "lacking",
        "offline_space",
        "offline_volume",
        "subcortex_volume",
    }
}
# Users read these, and never build them.
RESULTS = (funfmc_neuro.Regression, funfmc_neuro.SharedResponse)


def python_names():
    for suffix in MODULES:
        module = importlib.import_module(f"funfmc_neuro{suffix}")
        for name in module.__all__:
            yield from _describe(f"{module.__name__}.{name}", getattr(module, name))


def _describe(name, thing):
    yield f"name {name}"
    if inspect.isclass(thing):
        ours = [base for base in thing.__mro__ if base.__module__.startswith("funfmc_neuro")]
        members = {member for base in ours for member in (*vars(base), *_annotated(base))}
        members -= INTERNAL.get(name, set())
        for member in sorted(m for m in members if not m.startswith(("_", "set_"))):
            value = getattr(thing, member, None)
            yield from _describe(f"{name}.{member}", value if inspect.isroutine(value) else None)
        if issubclass(thing, Exception):
            yield from (f"base {name} {base.__name__}" for base in thing.__mro__[1:-2])
            return
    if callable(thing) and thing not in RESULTS:
        signature = inspect.signature(thing)
        parameters = [p for p in signature.parameters.values() if not p.name.startswith("_")]
        is_method = inspect.isfunction(thing) and name.split(".")[-2][0].isupper()
        for position, parameter in enumerate(parameters[is_method:]):
            yield f"argument {name} {parameter.name}"
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                yield f"position {name} {parameter.name} {position}"
            if parameter.default is not parameter.empty:
                yield f"optional {name} {parameter.name}"


def _annotated(cls):
    names = [f.name for f in fields(cls)] if is_dataclass(cls) else inspect.get_annotations(cls)
    return [name for name in names if name != "n_jobs"]


def flags(parser=None):
    if parser is None:
        yield from (*flags(bids_app.build_parser()), *flags(tools.build_parser()))
        return
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from flags(command)
            continue
        command = " ".join(word for word in parser.prog.split() if word.islower())
        for flag in action.option_strings or [action.dest]:
            yield f"flag {command} {flag}"
            yield from (f"choice {command} {flag} {choice}" for choice in action.choices or ())


def outputs(folder):
    """Run the BIDS App with each method, and list its files, columns and sidecar keys."""
    images = folder / "fmriprep"
    make_fmriprep_dataset(images, n_subjects=16, n_times=80)
    subjects = sorted(path.name for path in images.glob("sub-*") if path.is_dir())
    people = pd.DataFrame({"participant_id": subjects, "arm": np.resize(["a", "b"], 16)})
    people.to_csv(images / "participants.tsv", sep="\t", index=False)
    for method in ("stable", "published"):
        out = folder / method
        options = "group --atlas-source bundled --nprocs 1 -q --compare-column arm --bootstrap 2"
        assert bids_app.main([str(images), str(out), *options.split(), "--method", method]) == 0
        for path in sorted(out.rglob("*.*")):
            name = path.relative_to(out).as_posix()
            if name.startswith("sub-") and not name.startswith(subjects[0]):
                continue
            yield f"file {name}"
            short = path.name.split("_")[-1]
            if path.suffix == ".json":
                yield from (f"key {short} {key}" for key in json.loads(path.read_text()))
            elif path.suffix == ".tsv" and short != "timeseries.tsv":
                columns = pd.read_csv(path, sep="\t", nrows=0).columns
                # How many clusters there are is a result.
                kept = columns[~columns.str.fullmatch(r".*(?<!\d)([2-9]|\d\d+)(\D.*)?")]
                yield from (f"column {short} {column}" for column in kept)
        model = funfmc_neuro.FunFMC.load(next(out.glob("group/*_model.npz")))
        yield from (f"attribute {name}" for name in vars(model) if name.endswith("_"))
        yield from (f"diagnostic {method} {name}" for name in model.diagnostics_)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    released = RELEASED.read_text().splitlines()
    with tempfile.TemporaryDirectory() as scratch:
        lines = [*released, *python_names(), *flags(), *outputs(Path(scratch))]
    RELEASED.write_text("".join(f"{line}\n" for line in dict.fromkeys(lines)))
