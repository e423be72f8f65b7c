"""Each default and list of choices, once. Nothing heavy is imported, so ``--help`` quotes them."""

from typing import Final, Literal

MethodName = Literal["auto", "stable", "sparse", "published"]
Signal = Literal["individual", "shared"]
Standardize = Literal["zscore", "psc", "none"]
Timing = Literal["auto", "locked", "free"]
TimeAxis = Literal["rows", "columns"]
ExtraParcels = Literal["drop", "keep"]
STRATEGIES = ("simple", "simple+gsr", "scrubbing", "compcor", "compcor12", "none")

ATLAS = "Schaefer200-17"
DENOISE_STRATEGY = "simple"
STANDARDIZE: Final = "zscore"
TIMING: Final = "auto"
EXTRA_PARCELS: Final = "drop"
MIN_COVERAGE = 0.5
MIN_RETAINED = 0.5
MAX_MISSING = 0.05

METHOD: Final = "auto"
SIGNAL: Final = "individual"
MAX_CLUSTERS = 20
THRESHOLD = 0.1
ALPHA = 0.05
CORRECTION: Final = "fdr_bh"
RANDOM_STATE = 0
