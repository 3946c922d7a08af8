"""The derivative by differences, for a Python function that cannot be traced in the parameter.

The function is read at steps that grow geometrically from the rounding of the parameter. Each run
of five steps gives a slope by extrapolation to the step 0, whose error is estimated from the runs
beside it and from the rounding. A run is believed only if it agrees with all runs of smaller steps,
so a long step cannot pass over a bend (Lepski's rule).
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sparsenet.core.kernels.compiled import Floats
from sparsenet.generators.expressions.duals import SLOPE_ROUNDING, Jet

_EPSILON = 2.0**-52
_RATIO = 2.3  # of neighbouring steps. With a whole number, their roundings could keep in step
_RUN = 5  # steps that give one slope
_LONGEST = 0.1  # step, relative to the parameter or to 1
_TINY = 2.0**-24  # a relative step within which only rounding can bend the function
_LEAST_SCALE = 2.0**-60  # stands for a parameter of 0 in the choice of the shortest step
_SMOOTH = 1e-5  # the relative error above which the function is taken to have no slope

_NODES = _RATIO ** np.arange(1.0 - _RUN, 1.0)
# Lagrange's weights for the slope at 0, from the changes at the nodes.
_WEIGHTS = np.array([math.prod(b / (b - a) for b in _NODES if b != a) / a for a in _NODES])
_NOISE_GAIN = 2 * np.abs(_WEIGHTS).sum()


def by_differences(value: Floats, function: Callable[[float], Floats], scale: float) -> Jet:
    """The jet at t = 0, towards t > 0, of each entry of `function(t)`, which has that `value`.

    `scale` is the magnitude of the parameter, to which t is added. The jet's size is raised until
    its rounding covers the error. It is infinite at a jump or an infinite slope, and where
    rounding has taken most of the function's digits.
    """
    shortest = 4 * _EPSILON * max(scale or _LEAST_SCALE, 1e-280)
    longest = _LONGEST * max(scale, 1.0)
    count = int((math.log(longest) - math.log(shortest)) / math.log(_RATIO))
    steps = np.exp(math.log(longest) - math.log(_RATIO) * np.arange(count, -1, -1))
    moved = np.array([function(step) for step in steps.tolist()])
    changes = moved - value
    lengths = steps[_RUN - 1 :, None]
    slopes = sliding_window_view(changes, _RUN, axis=0) @ _WEIGHTS / lengths
    apart = np.abs(np.diff(slopes, axis=0))
    slopes = slopes[1:-1]
    lengths = lengths[1:-1]
    noise = _noise(value, changes, steps, scale)
    errors = 2 * (apart[:-1] + apart[1:]) + _NOISE_GAIN * noise / lengths
    slope, error = _best(slopes, np.nan_to_num(errors, nan=np.inf, posinf=np.inf))
    # Rounding can make a staircase of a smooth function. Long steps then settle on another slope.
    is_near = (lengths <= _LONGEST * scale) | (slope == 0)
    is_other = np.abs(slopes - slope) > 2 * (errors + error)
    is_staircase = (is_near & is_other & (2 * errors < np.abs(slopes))).any(axis=0)
    reach = scale or 1.0
    allowed = _SMOOTH * (np.abs(value) + reach * np.maximum(np.abs(slope) - error, 0)) + 1e-300
    is_smooth = (noise <= allowed) & (error * reach <= allowed) & ~is_staircase
    size = np.where(is_smooth, np.abs(slope) + error / SLOPE_ROUNDING, np.inf)
    return Jet(
        np.where(is_smooth, value, moved[0]),
        np.where(is_smooth, slope, 0.0),
        np.where(np.isinf(value), 0.0, size),
    )


def _noise(value: Floats, changes: Floats, steps: Floats, scale: float) -> Floats:
    """The rounding of each value. Terms may cancel within the function, as in 1 - exp(-t), so it is
    measured too: by the first change that tiny steps make, and by their scatter."""
    tiny = np.nan_to_num(changes[steps <= _TINY * (scale or 1.0)], posinf=0.0, neginf=0.0)
    first = np.take_along_axis(tiny, (tiny != 0).argmax(axis=0)[None], axis=0)[0]
    near = tiny[: np.count_nonzero(steps <= _TINY * scale)]
    rises = near[1:] - _RATIO * near[:-1]
    strays = np.abs(rises[1:] - _RATIO**2 * rises[:-1]) / _RATIO**3  # 0 for a parabola
    measured = np.maximum(np.abs(first), strays.max(axis=0, initial=0.0))
    return np.maximum(measured, np.spacing(np.abs(value)))


def _best(slopes: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """In each column, the slope with the least error of those that agree with all the earlier."""
    low = np.fmax.accumulate(slopes - errors, axis=0)
    high = np.fmin.accumulate(slopes + errors, axis=0)
    errors = np.where(low <= high, errors, np.inf)
    best = errors.argmin(axis=0), np.arange(slopes.shape[1])
    return slopes[best], errors[best]
