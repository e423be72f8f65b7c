"""Our own solver for the paper's model, made to replicate on fMRI."""

from ._half_fits import REPLICATES
from ._method import Stable
