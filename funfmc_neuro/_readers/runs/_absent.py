"""The runs and the people that a dataset knows of, and that no file is read for."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from ..._cohort import ID_COLUMN, Exclusion, find_column, find_participants, natural_key, run_name
from ..._errors import InputError
from ..._tables import read_text_table
from ._folders import File, Reasons, is_unfinished, list_folder
from ._names import run_key
from ._preference import joined_runs
from ._run import Run
from ._selection import Selection


def lost_runs(files: list[File], runs: list[Run], reasons: Reasons, lack: str) -> list[Exclusion]:
    """Record the selected runs of which no file is used."""
    planned, joined = {run_key(run.entities) for run in runs}, joined_runs(files)
    lost = {
        key: reasons[file.path]
        for file in files
        if (key := run_key(file.entities)) not in planned and file.path not in joined
    }
    subjects = {run.subject for run in runs}
    return [
        Exclusion("run", run_name(subject, label), f"{lack}: {why}")
        if subject in subjects
        else Exclusion("subject", subject, f"{lack}: {why}")
        for (subject, label), why in lost.items()
    ]


def absent_subjects(
    named: Sequence[File], selected: Sequence[File], selection: Selection, root: Path | None
) -> list[Exclusion]:
    """Record who has files, a folder or a row of participants.tsv, and no run that is selected."""
    present = {file.entities["sub"] for file in named}
    unselected = present - {file.entities["sub"] for file in selected}
    reasons = dict.fromkeys(unselected, "it has no run that meets the selection")
    if root is not None:
        what = "preprocessed BOLD image" if selected[0].is_bold else "parcel series"
        for folder in list_folder(root)[1]:
            label = folder.name.removeprefix("sub-")
            if label != folder.name and label not in present and selection.wants_subject(label):
                hint = ", as fMRIPrep needs --level full for that" * is_unfinished(folder)
                reasons[label] = f"its folder holds no {what}{hint}"
        listed = _only_listed(root, [*present, *reasons])
        reasons |= dict.fromkeys(listed, f"it has a row in participants.tsv, and no {what}")
    return [
        Exclusion("subject", f"sub-{label}", reasons[label])
        for label in sorted(reasons, key=natural_key)
        if selection.wants_subject(label)
    ]


def _only_listed(root: Path, known: Iterable[str]) -> list[str]:
    """Give the table's other people, unless it names none of these and so counts another way."""
    labels = []
    with suppress(InputError):  # a damaged table is reported when it is joined
        if path := find_participants(root.absolute()):
            ids = find_column(read_text_table(path), ID_COLUMN, path)
            labels = [name.removeprefix("sub-") for name in ids if name]
    keys = {natural_key(label) for label in known}
    others = [label for label in labels if natural_key(label) not in keys]
    return others if len(others) < len(labels) else []
