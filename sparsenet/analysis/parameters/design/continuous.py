"""The best values of the continuous parameters. It is a search, not a proof.

Trials on a grid find the best regions, and a local method refines them.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import chain, islice, pairwise, product

import numpy as np

from sparsenet.analysis import scanning
from sparsenet.analysis.parameters.design.problem import Trial
from sparsenet.analysis.parameters.design.region import Region
from sparsenet.core.kernels.compiled import Floats

_PIECES = 16  # of the first grid, in one dimension
_MOST_GRID = 3**5  # corners, centres and the like of a box, that are tried
_STARTS = 3  # the best trials of a box, from which the local method starts
_ALMOST = 1e-3  # the shortfall that a rough descent may leave
_MOST_UNSTABLE = 100  # trials for each parameter, in the search of a box for a stable point


class _FoundError(Exception):
    """A search for a feasible point has found one."""


def search(region: Region) -> Trial:
    if len(region.low) == 1:
        _along_line(region)
    else:
        _in_box(region)
    return region.best


def refine(region: Region, start: Trial, near: Sequence[Trial] = ()) -> None:
    """Descend from a trial. With one parameter, that is between the two trials that are `near`."""
    if len(region.low) == 1:
        _descend(region, start, near, _cost)
        return
    moves = np.ones(len(region.low), bool)
    end = region.descent(start, region.place(start), moves, is_inside=True)[-1]
    best = region.best
    if best.is_feasible and not end.is_feasible and end.value < best.value:
        region.edge(best, end)


def _along_line(region: Region) -> None:
    """Try a grid; seek feasible windows between its points; find each edge of the feasible set; and
    descend into each dip of the objective."""
    line = _with_windows(region, _on_grid(region))
    edges = [
        region.edge(first, second) if first.is_feasible else region.edge(second, first)
        for first, second in pairwise(line)
        if first.is_feasible != second.is_feasible and _may_improve(region, [first, second])
    ]
    line = _in_order([*line, *edges])
    for i in scanning.dips(map(_cost, line)):
        near = [trial for trial in line[max(i - 1, 0) : i + 2] if trial.is_feasible]
        if any(trial.objective[0] > line[i].objective[1] for trial in near):
            _descend(region, line[i], near, _cost)
            within = (own for own in region.trials.values() if near[0].x <= own.x <= near[-1].x)
            region.bottoms.append(min(within, key=_cost))


def _on_grid(region: Region) -> list[Trial]:
    """The trials of a grid, but for those near which a bound on the objective rules all out.

    Near is within two steps, so that each dip that matters has both its neighbours.
    """
    grid = scanning.grid(region.low[0], region.high[0], _PIECES)
    bounds = []
    for i, x in enumerate(grid):
        box = [(own, own) for own in region.base]
        box[region.problem.free[0]] = (grid[max(i - 2, 0)], grid[min(i + 2, len(grid) - 1)])
        bounds.append((region.problem.least_objective(box), x))
    line: list[Trial] = []
    for least, x in sorted(bounds):
        if not any(trial.is_feasible and trial.objective[1] < least for trial in line):
            line.append(region.at(x))
    return _in_order(line)


def _with_windows(region: Region, line: list[Trial]) -> list[Trial]:
    """The line, with a search for feasible trials between infeasible ones: where one inequality
    begins to hold before another ceases to, and in each dip of the shortfall."""
    found = []
    for first, second in pairwise(line):
        is_broken = first.excesses[:, 1] > 0
        are_known = all(0 < trial.excess < math.inf for trial in (first, second))
        is_crossed = are_known and not (second.excesses[is_broken, 1] > 0).any()
        if is_crossed and _may_improve(region, [first, second]):
            found.append(region.edge(second, first, is_broken))
    line = _in_order([*line, *found])
    for i in scanning.dips(trial.shortfall for trial in line):
        if line[i].is_infeasible:
            near = line[max(i - 1, 0) : i + 2]
            with suppress(_FoundError):
                _descend(region, line[i], near, _shortfall_until_feasible)
    trials = _in_order(list(region.trials.values()))
    # Of the new trials, the feasible ones and their neighbours bracket the edges.
    beside = (pair for pair in pairwise(trials) if pair[0].is_feasible != pair[1].is_feasible)
    return _in_order([*line, *chain.from_iterable(beside)])


def _shortfall_until_feasible(trial: Trial) -> float:
    if trial.is_feasible:
        raise _FoundError
    return trial.shortfall


def _in_order(trials: list[Trial]) -> list[Trial]:
    return sorted({trial.x: trial for trial in trials}.values(), key=lambda trial: trial.x)


def _cost(trial: Trial) -> float:
    return trial.value if trial.is_feasible else math.inf


def _may_improve(region: Region, trials: Sequence[Trial]) -> bool:
    """Whether a point between these trials could be better than the best, by its cost alone."""
    box = [(min(own), max(own)) for own in zip(*(trial.x for trial in trials), strict=True)]
    return region.problem.least_objective(box) < _cost(region.best)


def _descend(
    region: Region, centre: Trial, near: Sequence[Trial], value: Callable[[Trial], float]
) -> None:
    """Seek the trial of least `value` between the neighbours of one whose own is lower."""
    middle, low, high = (region.place(trial)[0] for trial in (centre, near[0], near[-1]))
    if low == high or not _may_improve(region, near):
        return
    if middle in (low, high):  # one small step inwards shows whether this end is the minimum
        step = min(100 * centre.noise**0.5, 0.01) * (low + high - 2 * middle)
        if value(centre) <= value(region.at(middle + step)):
            return
    scanning.descend(lambda x: value(region.at(x)), low, middle, high, centre.noise**0.5 / 10)


def _in_box(region: Region) -> None:
    """Try a coarse grid and some Sobol points, and refine the best of them."""
    from scipy.stats import qmc

    count = len(region.low)
    for shares in islice(product((0, 0.5, 1), repeat=count), _MOST_GRID):
        region.at(region.low + np.array(shares) * (region.high - region.low))
    grids = [scanning.grid(*ends, _PIECES) for ends in zip(region.low, region.high, strict=True)]
    for shares in qmc.Sobol(count, scramble=False).random_base2(min(3 + count, 8)):
        pairs = zip(shares, grids, strict=True)
        region.at(np.array([np.interp(u, np.linspace(0, 1, len(own)), own) for u, own in pairs]))
    if region.best.excess == math.inf > region.best.shortfall:
        _to_stability(region, region.best)
    known = (trial for trial in region.trials.values() if trial.excess < math.inf)
    starts = sorted(known, key=lambda trial: trial.rank)[:_STARTS]
    moves = np.ones(count, bool)
    for start in starts:
        path = region.descent(start, region.place(start), moves, is_inside=True, is_rough=True)
        if not region.is_in_known_valley(region.place(path[-1])):
            region.bottoms.append(path[-1])
    if starts:
        # A rough descent may end just outside a constraint, and yet in the deepest valley.
        end = min(region.bottoms, key=lambda trial: (trial.shortfall > _ALMOST, trial.rank[1]))
        is_deeper = end.shortfall <= _ALMOST and end.value < _cost(region.best)
        refine(region, end if is_deeper else region.best)


def _to_stability(region: Region, start: Trial) -> None:
    """Lower the overload until a trial has figures. The greatest of several loads has kinks, which
    the method of Nelder and Mead bears."""
    from scipy.optimize import minimize

    width = region.high - region.low

    def shortfall(shares: Floats) -> float:
        # The shares are folded into the box, since a simplex that is cut off by a face stays on it.
        trial = region.at(region.low + width * np.abs((shares + 1) % 2 - 1))
        if trial.excess < math.inf:
            raise _FoundError
        return min(trial.shortfall, 1e100)

    first = (region.place(start) - region.low) / np.where(width, width, 1.0)
    options = {
        "initial_simplex": np.vstack([first, first + np.eye(len(first)) / 4]),
        "maxfev": _MOST_UNSTABLE * len(first),
        "xatol": 1e-7,
        "fatol": 1e-3,
    }
    with suppress(_FoundError):
        minimize(shortfall, first, method="Nelder-Mead", options=options)
