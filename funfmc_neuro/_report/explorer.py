"""What the page needs to colour the brain, and to answer for each parcel."""

from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from .._atlas.geometry import network_shares
from .._atlas.naming import name_clusters, spell_network, spell_regions
from .._drawing.brain import brain_of, make_plate
from .._drawing.colours import BLANK, NO_VALUE, OTHER_TISSUE, diverging, sequential
from .._drawing.views import TISSUE, WALL
from .._model.maps import placeless_maps
from .blocks import Section
from .study import Study


def explore(study: Study) -> Section:
    """Introduce the explorer, and give it the tables that it reads."""
    model = study.model
    files = {kind: study.table(kind) for kind in ("loadings", "memberships", "inference")}
    for k, loadings in model.resolutions_.items():
        if k != model.n_clusters_:
            columns = {f"cluster_{j}": column for j, column in enumerate(loadings.T, 1)}
            files[f"loadings_k{k}"] = model.parcels_.assign(**columns)
    return Section(
        "parcels",
        "Explore the parcels",
        "Point at a parcel, or select it, to see how strongly it follows each cluster and how "
        "sure that is.",
        files={name: table for name, table in files.items() if not table.empty},
        link="Explore",
    )


def describe_brain(study: Study) -> dict[str, Any]:
    """Give the views as one raster of parcels and one of shading, for any values to colour."""
    brain = brain_of(placeless_maps(study.model, None).atlas)
    layout = brain.layout(stacked=True)
    plate = make_plate(layout, (layout.width, layout.height))
    ramps = {"diverging": diverging(), "sequential": sequential()}
    return {
        "kind": brain.kind,
        "caption": brain.caption,
        "width": layout.width,
        "height": layout.height,
        "labels": layout.labels,
        "codes": plate.codes,
        "shade": np.asarray(plate.shade.getchannel(0)),
        "hasWall": brain.shows(WALL),
        "hasTissue": brain.shows(TISSUE),
        "colours": {"blank": BLANK, "noValue": NO_VALUE, "tissue": OTHER_TISSUE},
        "ramps": {name: [to_hex(ramp(at)) for at in range(ramp.N)] for name, ramp in ramps.items()},
    }


def describe_parcels(study: Study) -> dict[str, Any]:
    """Give each parcel's names, for showing and for searching."""
    parcels = study.model.parcels_
    return {
        "index": parcels["index"].tolist(),
        "name": parcels["name"].tolist(),
        "region": spell_regions(parcels),
        "side": parcels["hemisphere"].tolist(),
        "network": parcels["network"].map(spell_network, na_action="ignore").tolist(),
        "networkCode": parcels["network"].tolist(),
    }


def describe_resolutions(study: Study) -> list[dict[str, Any]]:
    """Name the clusters at each K that replicates, and the file that has their loadings."""
    model = study.model
    networks = network_shares(model.parcels_, model.atlas_)
    return [
        {"file": "loadings", "names": model.cluster_names_}
        if k == model.n_clusters_
        else {"file": f"loadings_k{k}", "names": name_clusters(own, model.parcels_, networks)}
        for k, own in sorted(model.resolutions_.items())
    ]
