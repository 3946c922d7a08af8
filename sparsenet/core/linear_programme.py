"""Linear programmes, by HiGHS. SciPy has it too, but takes a quarter of a second to import."""

from typing import Any

import numpy as np

from sparsenet.core.kernels.compiled import Floats


def minimum(
    cost: Any, matrix: Any, right: Floats, low: Any, high: Any, **options: Any
) -> Floats | None:
    """The x from `low` to `high` with matrix @ x <= right that has the least cost @ x; None if none
    is found. The options are those of HiGHS."""
    import highspy
    from scipy.sparse import csc_array

    columns = csc_array(matrix, dtype=float)
    problem = highspy.HighsLp()
    solver = highspy.Highs()
    if not all(np.isfinite(part).all() for part in (cost, columns.data, right)):
        return None
    problem.num_row_, problem.num_col_ = columns.shape
    problem.col_cost_ = np.asarray(cost, float)
    problem.col_lower_, problem.col_upper_ = (np.zeros(len(cost)) + end for end in (low, high))
    problem.row_lower_ = np.full(len(right), -np.inf)
    problem.row_upper_ = right
    entries = problem.a_matrix_
    entries.start_ = columns.indptr
    entries.index_ = columns.indices
    entries.value_ = columns.data
    for name, value in {"output_flag": False, **options}.items():
        solver.setOptionValue(name, value)
    solver.passModel(problem)
    solver.run()
    is_solved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return np.array(solver.getSolution().col_value) if is_solved else None
