"""Parcel series made elsewhere: arrays, text files, XCP-D, giga_connectome and our own cache."""

from ._layout import Layout
from ._load import SeriesFiles, load_timeseries
