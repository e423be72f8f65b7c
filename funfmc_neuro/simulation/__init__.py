"""Data with a planted answer: the paper's scenarios, fMRI-like series and fMRIPrep folders."""

from ._fmriprep import make_fmriprep_dataset
from ._series import Simulation, make_fmri_like, make_scenario

__all__ = ["Simulation", "make_fmri_like", "make_fmriprep_dataset", "make_scenario"]
