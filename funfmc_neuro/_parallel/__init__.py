"""Running independent tasks side by side, with results that do not depend on where they ran."""

from ._blas import one_blas_thread
from ._dask import dask_scheduler
from ._progress import hidden_progress, with_progress
from ._tasks import map_tasks
