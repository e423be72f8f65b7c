"""The scikit-learn estimator around the engine, with its tables, inference and storage."""

from ._model import FunFMC

__all__ = ["FunFMC"]
