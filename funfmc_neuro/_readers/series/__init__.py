"""Parcel series made elsewhere: arrays, text files, XCP-D, giga_connectome and our own cache."""

from ._find import holds_parcel_series
from ._load import list_series, load_timeseries

__all__ = ["holds_parcel_series", "list_series", "load_timeseries"]
