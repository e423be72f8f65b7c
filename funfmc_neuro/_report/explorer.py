"""What the page needs to colour the brain, and to answer for each parcel."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, to_hex

from .._atlas.naming import spell_network, spell_regions
from .._drawing.brain import brain_of, make_plate
from .._drawing.colours import BLANK, NO_VALUE, OTHER_TISSUE, diverging, positive, sequential
from .._drawing.views import TISSUE, WALL
from .._engine.clusters import Fit
from .._model.estimator import FunFMC, result_of
from .._model.inference import inference
from .._model.maps import placeless_maps
from .blocks import Section, Widget
from .study import Study

_MOST_COARSER_TESTS = 40_000


def explore(study: Study) -> Section:
    """Introduce the explorer, and give it the tables that it reads."""
    model, result = study.model, study.result
    files = {kind: study.table(kind) for kind in ("loadings", "memberships", "inference")}
    fitted = {"names": result.cluster_labels, "file": "loadings", "tests": "inference"}
    choices, n_tests = [fitted | {"caveat": result.test_caveat if result.can_test else ""}], 0
    for k, fit in sorted(result.fit.resolutions.items(), reverse=True):
        file, tests, caveat = f"loadings_k{k}", f"inference_k{k}", ""
        n_tests += k * len(result.kept)
        if not isinstance(fit, Fit):  # Release 0.2 saved no more than the loadings.
            columns = {f"cluster_{j}": own for j, own in enumerate(model.resolutions_[k].T, 1)}
            files[file] = model.parcels_.assign(**columns)
        else:
            coarser = model.at(k)
            files[file], caveat = coarser.loadings_table(), result_of(coarser).test_caveat
            if result.can_test and n_tests <= _MOST_COARSER_TESTS:
                files[tests] = inference(result_of(coarser))
        names = _labels_at(study.table("resolutions"), k)
        choices.insert(0, {"names": names, "file": file, "tests": tests, "caveat": caveat})
    return Section(
        "parcels",
        "Explore the parcels",
        "Point at a parcel, or select it, to see how strongly it follows each cluster and how "
        "sure that is.",
        [Widget("explorer", {"resolutions": choices})],
        files,
        link="Explore",
    )


def describe_brain(model: FunFMC) -> dict[str, Any]:
    """Give the views as one raster of parcels and one of shading, for any values to colour."""
    brain = brain_of(placeless_maps(model, None).atlas)
    layout = brain.layout(stacked=True)
    plate = make_plate(layout, (layout.width, layout.height))
    ramps = {"diverging": diverging(), "sequential": sequential(), "positive": positive()}
    ramps["matrix"] = ListedColormap(colormaps["RdBu_r"](np.linspace(0.12, 0.88, 255)))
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


def _labels_at(resolutions: pd.DataFrame, n_clusters: int) -> list[str]:
    rows = resolutions[resolutions["n_clusters"] == n_clusters].drop_duplicates("cluster")
    return list(rows["cluster_name"] + np.where(rows["tentative"], " (tentative)", ""))
