"""The scikit-learn estimator around the engine, its saved result, and the functions of that."""

from ._cautions import ILL_CONDITIONED
from ._inference import check_testable, significant_loadings
from ._inputs import family_codes
from ._model import FunFMC, check_model, result_of
from ._options import check_free_timing, check_n_clusters
from ._result import Result
from ._training import training_data
from ._views import OwnSeries, own_series
from .people import (
    FRAMES,
    MEASURED,
    NOISE_SHARE,
    Behind,
    Formula,
    People,
    Regression,
    SharedResponse,
    check_term,
    families_of,
    make_design,
    measure_people,
    people_behind,
    read_formula,
    regress_people,
    shared_response_of,
)
