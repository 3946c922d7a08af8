"""Solving a linear programme with SciPy's HiGHS, on one thread."""

import warnings
from typing import Any

from sparsenet.core.kernels.compiled import Floats

_SOLVER_ERROR = 4  # a status of `linprog`


def minimiser(cost: Any, matrix: Any, right: Floats, bounds: Any, **options: Any) -> Floats | None:
    """The x within the bounds that minimises cost . x with matrix @ x <= right; None if none is
    found. The bounds and the options are those of `scipy.optimize.linprog`."""
    from scipy.optimize import OptimizeWarning, linprog

    with warnings.catch_warnings():
        # SciPy warns of each option that it passes on to HiGHS unread.
        warnings.filterwarnings("ignore", "Unrecognized options", OptimizeWarning)
        found = linprog(cost, matrix, right, bounds=bounds, options={**options, "threads": 1})
    if found.status == _SOLVER_ERROR and not found.nit:
        # HiGHS refuses a number of threads if the user's program has already started it with
        # another. Its simplex method then leaves those threads idle.
        found = linprog(cost, matrix, right, bounds=bounds, options=options)
    return found.x if found.success else None
