"""Figures of a fitted model, or of any values for each parcel.

Each function returns its figure and leaves pyplot alone. A notebook shows the figure by itself.
"""

from ._diagnostics import plot_diagnostics, plot_kernels, plot_selection
from ._interactive import plot_interactive
from ._matrices import plot_connectivity, plot_event_responses
from ._networks import plot_networks
from ._people import plot_people, plot_shared_response
from ._surface import plot_dense, plot_effect, plot_overlap, plot_person, plot_surface

__all__ = [
    "plot_connectivity",
    "plot_dense",
    "plot_diagnostics",
    "plot_effect",
    "plot_event_responses",
    "plot_interactive",
    "plot_kernels",
    "plot_networks",
    "plot_overlap",
    "plot_people",
    "plot_person",
    "plot_selection",
    "plot_shared_response",
    "plot_surface",
]
