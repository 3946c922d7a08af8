"""HiGHS gets one thread, and still answers in a program that has given it more."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize

from sparsenet.core.linear_programme import minimiser

# The least x + y with x + 2y >= 4 and 3x + y >= 7 is where both are equalities.
PROGRAMME = ([1, 1], -np.array([[1.0, 2], [3, 1]]), -np.array([4.0, 7]))


def in_new_thread(work):
    """HiGHS keeps its number of threads for each thread that calls it."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


@pytest.mark.filterwarnings("error")
def test_one_thread_is_asked_for(monkeypatch):
    asked = []
    linprog = scipy.optimize.linprog

    def record(*arguments, **keywords):
        asked.append(keywords["options"].get("threads"))
        return linprog(*arguments, **keywords)

    monkeypatch.setattr(scipy.optimize, "linprog", record)
    assert in_new_thread(lambda: minimiser(*PROGRAMME, (0, None))) == pytest.approx([2, 1])
    assert in_new_thread(lambda: minimiser(*PROGRAMME, (0, 1))) is None
    assert asked == [1, 1]


@pytest.mark.filterwarnings("ignore:Unrecognized options")
def test_after_the_user_has_started_highs_with_more_threads():
    def work():
        assert scipy.optimize.linprog(*PROGRAMME, options={"threads": 3}).success
        return minimiser(*PROGRAMME, (0, None))

    assert in_new_thread(work) == pytest.approx([2, 1])
