"""What all figures share: their page, lettering and colours, and how they are saved."""

from ._colours import (
    ACCENT,
    BLANK,
    HEMISPHERE_COLOURS,
    LINE,
    NO_VALUE,
    SERIES_COLOURS,
    Scale,
    count_scale,
    value_scale,
)
from ._figure import (
    LITERAL,
    MUTED,
    PAGE_WIDTH,
    SMALL,
    AnyFigure,
    Clusters,
    add_footnote,
    choose_clusters,
    label_axes,
    new_figure,
    own_axes,
    panel_grid,
    set_title,
    size_in_inches,
)
from ._save import render, save_figure
