"""What all figures share: their page, lettering and colours, and how they are saved."""

from ._colours import (
    ACCENT,
    BLANK,
    HEMISPHERE_COLOURS,
    LINE,
    NO_VALUE,
    OTHER_TISSUE,
    SERIES_COLOURS,
    Scale,
    count_scale,
    diverging,
    sequential,
    value_scale,
)
from ._figure import (
    DPI,
    LITERAL,
    MEDIUM,
    MUTED,
    PAGE_WIDTH,
    SMALL,
    AnyFigure,
    Clusters,
    add_footnote,
    choose_clusters,
    footnote_text,
    label_axes,
    new_figure,
    own_axes,
    panel_grid,
    set_title,
    shorten,
    size_in_inches,
    wrap_title,
)
from ._image import show_painting
from ._save import save_figure
