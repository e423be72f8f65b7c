"""A simulated copy of the folder that nilearn's `fetch_development_fmri` downloads."""

import pandas as pd

from funfmc_neuro.simulation import make_fmriprep_dataset

ADULTS = [f"sub-pixar{number}" for number in range(123, 135)]
CHILDREN = ["sub-pixar001"]
ENDINGS = ["space-MNI152NLin2009cAsym_desc-preproc_bold.nii.gz", "desc-confounds_regressors.tsv"]
# fMRIPrep 1.2's columns: no derivatives or squares, and no sidecar for the CompCor components.
CONFOUNDS = (
    r"^(csf|white_matter|global_signal|(std_)?dvars|framewise_displacement"
    r"|[at]_comp_cor_0[0-5]|cosine\d\d|(trans|rot)_[xyz])$"
)


def simulate_download(nilearn_data):
    """Fill a data folder, so that nilearn finds each file and downloads none."""
    simulated, folder = nilearn_data / "simulated", nilearn_data / "development_fmri"
    subjects = ADULTS + CHILDREN
    make_fmriprep_dataset(simulated, n_subjects=len(subjects), n_times=168, task="pixar")
    folder.mkdir()
    for subject, source in zip(subjects, sorted(simulated.glob("sub-*/func")), strict=True):
        image, confounds = (next(source.glob(f"*_{ending}")) for ending in ENDINGS)
        image.rename(folder / f"{subject}_task-pixar_{ENDINGS[0]}")
        table = pd.read_table(confounds).filter(regex=CONFOUNDS)
        write_table(table, folder / f"{subject}_task-pixar_{ENDINGS[1]}")

    adult = {"Age": 25, "AgeGroup": "Adult", "Child_Adult": "adult"}
    child = {"Age": 4, "AgeGroup": "4yo", "Child_Adult": "child"}
    participants = pd.DataFrame([adult] * len(ADULTS) + [child] * len(CHILDREN))
    participants = participants.assign(participant_id=subjects, Gender="F", Handedness="R")
    write_table(participants, folder / "participants.tsv")


def write_table(table, path):
    table.to_csv(path, sep="\t", index=False, na_rep="n/a")
