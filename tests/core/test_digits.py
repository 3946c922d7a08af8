"""The loop that lowers the floor until every number has its digits."""

from sparsenet.core.errors import ConvergenceError
from sparsenet.core.estimate import Estimate
from sparsenet.core.tolerance import LEAST_FLOOR, Tolerance
from sparsenet.route.digits import Trial, with_digits


def floors_tried(number_at):
    floors = []

    def solve(tolerance):
        floors.append(floor := tolerance.floor or tolerance.tol)
        return Trial(floor, {"x": number_at(floor)}, floor)

    return floors, *with_digits(solve, Tolerance(1e-8), 1e-6)


def test_it_goes_little_deeper_than_is_needed():
    floors, trial, obstacle = floors_tried(lambda floor: Estimate(1e-10, floor))
    assert len(floors) == 2
    assert 1e-17 < trial.answer <= 1e-16
    assert obstacle is None


def test_a_number_that_is_still_unseen_doubles_the_depth():
    floors, trial, _ = floors_tried(lambda floor: Estimate(1e-100 if floor < 1e-100 else 0, floor))
    assert not trial.lacking(1e-6)
    assert len(floors) <= 6


def test_an_error_that_does_not_fall_takes_few_rounds():
    floors, trial, _ = floors_tried(lambda _: Estimate(1.0, 2e-6))
    assert floors[-1] == LEAST_FLOOR
    assert len(floors) <= 10
    assert list(trial.lacking(1e-6)) == ["x"]


def test_the_last_answer_outlasts_a_failure():
    def number_at(floor):
        if floor < 1e-8:
            raise ConvergenceError("too deep")
        return Estimate(1e-10, floor)

    _, trial, obstacle = floors_tried(number_at)
    assert (trial.answer, str(obstacle)) == (1e-8, "too deep")
