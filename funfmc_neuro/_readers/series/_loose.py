"""Series in files of no known pipeline: text, arrays and CIFTI."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ..._cohort import Finding, Provenance, RunSeries
from .._rules import CohortRules
from ..runs import Run, as_label, count_people, count_runs, repeated_person
from ._arrays import array_format, array_series
from ._clock import set_clocks
from ._columns import Aligner
from ._text import read_text_run


def loose_series(
    runs: Sequence[Run], aligner: Aligner, rules: CohortRules, is_alone: bool
) -> tuple[list[RunSeries], Provenance]:
    """Give the subjects of each file. A file that `is_alone` must hold a whole cohort."""
    texts = [run for run in runs if not array_format(run.files[0])]
    clocks = set_clocks(texts, rules.timing == "locked")
    layout, atlas = aligner.layout, aligner.atlas

    held = []
    for run in runs:
        if array_format(run.files[0]):
            held.append(array_series(run, aligner, is_alone))
        else:
            read = partial(read_text_run, run.files[0], atlas, layout, clocks[run.label])
            held.append([aligner.series(run, read)])
    series = _with_sessions(runs, held, rules.split_sessions, aligner)

    formats = {array_format(run.files[0]) or "text" for run in runs}
    provenance = Provenance(source=" and ".join(sorted(formats)))
    if task := runs[0].entities.get("task"):
        provenance.update(task=task, entities={"task": as_label(task)})
    return series, provenance


def _with_sessions(
    runs: Sequence[Run], held: list[list[RunSeries]], is_split: bool, aligner: Aligner
) -> list[RunSeries]:
    """Name sessions after the files that each hold a cohort, and say who the files hold."""
    series = [own for in_file in held for own in in_file]
    cohorts = [i for i, run in enumerate(runs) if held[i][1:] and not run.label]
    counts = Counter(own.subject for i in cohorts for own in held[i])
    if runs[1:] and cohorts and (is_split or max(counts.values()) > 1):
        for i in cohorts:
            name = runs[i].subject
            label = "" if is_split else f"ses-{name}"
            held[i] = [replace(own, session=name, run=label) for own in held[i]]
        series = [own for in_file in held for own in in_file]
        finding = Finding("run", "each file is a session", "option", "--split-sessions")
        if not is_split:
            decision = "Files with the same subjects are taken for sessions, and joined in time"
            remedy = "To keep them apart, use --split-sessions. If they are versions, give one."
            finding = Finding("run", decision, "assumed", remedy)
        aligner.account.append(finding)

    if [own.subject for own in series] != [run.subject for run in runs]:
        people = count_people(own.subject for own in series)
        named = Finding("person", people, "name", "the list of subjects in the files")
        answered = {finding.question for finding in aligner.account}
        if "run" not in answered:
            decision = count_runs([(own.subject, own.run) for own in series])
            aligner.account.append(Finding("run", decision, "name", "the files that hold each"))
        if "person" not in answered:
            aligner.account.append(repeated_person(own.subject for own in series) or named)
    return series
