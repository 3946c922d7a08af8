"""The classical approximations of a scaled model, each against the exact distribution."""

import math
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparsenet.analysis.affine.limit import limit
from sparsenet.analysis.validation import comparison
from sparsenet.core.errors import InputError, NoAnswerError, TooManyStatesError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.core.options import option
from sparsenet.core.parallel.comm import SERIAL
from sparsenet.generators import variants
from sparsenet.generators.model import Model, State
from sparsenet.results.distributions.model import Distribution
from sparsenet.results.validation import Approximation
from sparsenet.theory.moment_system import environment_law

MOST_MIXED = 64  # states of the environment, each of which takes a solve

# The exact distribution of a model from a start, in the steady state or at the chosen time.
Solve = Callable[[Model, State], Distribution]


def approximations(
    model: Model, start: State, scales: list[float], alpha: float, time: float | None, solve: Solve
) -> tuple[list[Approximation], list[str]]:
    """The scores at each scale, and why some approximations are left out. Collective."""
    found = list[Approximation]()
    notes = dict[str, str]()
    for scale in scales:
        larger = variants.scaled(model, scale, alpha)
        begin = replace(start, lengths=tuple(round(scale * n) for n in start.lengths))
        try:
            exact = solve(larger, begin)
        except NoAnswerError as error:
            # The solve's own remedies, a box or the moments, do not go with a scale.
            cause = re.split(r"\. (?:Use|See|Its moment) |; [^;]*finite box", str(error))[0]
            smaller = f". Use a smaller {option('scale')}" * isinstance(error, TooManyStatesError)
            error.args = (f"at scale {scale:g}: {cause}{smaller}",)
            raise
        case = _Case(larger, begin, scale, exact, solve)
        for name, score in (
            ("gaussian", lambda case=case: case.gaussian(model, start, alpha, time)),
            ("averaged-environment", case.averaged),
            ("quasi-stationary-mixture", case.mixture),
        ):
            try:
                found.append(score())
            except (InputError, NoAnswerError) as error:
                notes.setdefault(
                    name, f"{name} is left out at scale {scale:g}: {str(error).partition('. ')[0]}"
                )
    if not found:
        raise InputError(
            f"{option('scale')}: no approximation applies to this model "
            f"({'; '.join(notes.values())})"
        )
    return _with_orders(found), list(notes.values())


def _with_orders(found: list[Approximation]) -> list[Approximation]:
    """The slope of -log distance against log scale since the last scale, where both are known."""
    last: dict[str, Approximation] = {}
    ordered = []
    for now in found:
        before = last.get(now.name)
        last[now.name] = now
        if before and all(a.total_variation > 10 * a.accuracy for a in (before, now)):
            fall = math.log(before.total_variation / now.total_variation)
            now = replace(now, order=fall / math.log(now.scale / before.scale))
        ordered.append(now)
    return ordered


class _Case:
    """One scale."""

    def __init__(
        self, model: Model, start: State, scale: float, exact: Distribution, solve: Solve
    ) -> None:
        self.model = model
        self.start = start
        self.scale = scale
        self.exact = exact
        self.solve = solve

    def gaussian(
        self, unscaled: Model, start: State, alpha: float, time: float | None
    ) -> Approximation:
        found = limit(
            replace(unscaled, origin=""),
            alpha=alpha,
            times=time,
            start=start,
            engine="scipy",
            tol=1e-6,
        )
        at = found if time is None else found.times[0]
        means = self.scale * np.array(list(at.fluid.values()))
        return comparison.with_gaussian(
            self.scale, self.exact, means, self.scale ** (2 * at.beta) * at.covariance
        )

    def averaged(self) -> Approximation:
        simpler = self.solve(variants.averaged(self.model, self._law()), State(self.start.lengths))
        return comparison.with_mixture(
            "averaged-environment", self.scale, self.exact, [(1.0, simpler)]
        )

    def mixture(self) -> Approximation:
        law = self._law()
        if np.count_nonzero(law) > MOST_MIXED:
            raise InputError(f"the environment has more than {MOST_MIXED} states to freeze")
        held = (variants.frozen(self.model, int(k)) for k in np.flatnonzero(law))
        parts = [
            (p, self.solve(still, State(self.start.lengths)))
            for p, still in zip(law[law > 0], held, strict=True)
        ]
        return comparison.with_mixture("quasi-stationary-mixture", self.scale, self.exact, parts)

    def _law(self) -> Floats:
        if variants.is_steered(self.model) or not any(map(variants.switches, self.model.events)):
            raise InputError("it needs an environment that moves by itself")
        return environment_law(self.model, SERIAL, self.start).probability
