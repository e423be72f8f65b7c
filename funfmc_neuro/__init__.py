"""Overlapping clusters of brain parcels, from fMRIPrep's output to the cortical surface."""

import lazy_loader

# The names in __init__.pyi load on first use, so that `--help` and worker processes start without
# the scientific stack.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
