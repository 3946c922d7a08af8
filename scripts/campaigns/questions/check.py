"""Properties whose values are rare, late, far out, or a hair from what they are compared with."""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any

import mpmath as mp
import numpy as np

import sparsenet as sn
from campaigns.questions.case import Case, Claim, Number, Verdict, family

DIGITS = 80  # of the reference values
Rates = Mapping[tuple[int, int], float]


def _case(subject: Any, truths: Mapping[str, Any], **options: Any) -> Case:
    """Ask for each property, whose truth is a Boolean or a number."""

    def claims(result: Any) -> Iterator[Claim]:
        for answer, (text, truth) in zip(result.properties, truths.items(), strict=True):
            if isinstance(truth, bool):
                yield Verdict(text, answer.value, truth)
            else:
                rtol = 1e-6 if abs(truth) > 1e-230 else None
                error = answer.errors["value"]
                interval = answer.intervals["value"]
                yield Number(text, answer.value, error, float(truth), interval, rtol=rtol)

    return Case(lambda: sn.check(subject, list(truths), **options), claims)


def _prism(text: str) -> Any:
    return sn.from_dict({"kind": "prism", "source": text})


def _chain_case(
    rng: np.random.Generator, size: int, rates: Rates, truths: Mapping[str, Any]
) -> Case:
    """Ask a chain that starts in state 0, as a matrix or as PRISM text."""
    if rng.random() < 0.5:
        matrix = np.zeros((size, size))
        matrix[tuple(zip(*rates, strict=True))] = list(rates.values())
        return _case(matrix - np.diag(matrix.sum(axis=1)), truths, start=0, chain="continuous")
    commands = "".join(f"[] state={i} -> {q!r} : (state'={j});" for (i, j), q in rates.items())
    return _case(_prism(f"ctmc module m state : [0..{size - 1}]; {commands} endmodule"), truths)


def _ring(rng: np.random.Generator, size: int, decades: float, unit: float) -> Rates:
    """A cycle through all the states, with some chords."""
    pairs = [(i, (i + 1) % size) for i in range(size)]
    pairs += [(i, j) for i, j in rng.integers(size, size=(size, 2)).tolist() if i != j]
    return {pair: unit * 10 ** rng.uniform(-decades, 0) for pair in pairs}


def _generator(size: int, rates: Rates, stopped: tuple[int, ...] = ()) -> Any:
    matrix = mp.zeros(size)
    for (i, j), rate in rates.items():
        if i not in stopped:
            matrix[i, j] += rate
            matrix[i, i] -= rate
    return matrix


def _long_run(matrix: Any) -> Any:
    system = matrix.T / mp.mnorm(matrix, 1)
    system[0, :] = mp.ones(1, matrix.rows)
    return mp.lu_solve(system, mp.eye(matrix.rows)[:, 0])


@family("check")
@mp.workdps(DIGITS)
def hair_from_the_bound(rng: np.random.Generator, unit: float) -> Case:
    """Bounds that differ from the value in its 4th to 10th digit."""
    size = int(rng.integers(3, 7))
    last = size - 1
    rates = _ring(rng, size, 3, unit)
    time = 10 ** rng.uniform(-1, 2) / unit
    stopped = _generator(size, rates, (last,))
    values = {
        f"P@ [ F<={time!r} state={last} ]": mp.expm(stopped * time)[0, last],
        f"S@ [ state={last} ]": _long_run(_generator(size, rates))[last],
        f"T@ [ F state={last} ]": mp.lu_solve(-stopped[:last, :last], mp.ones(last, 1))[0],
    }
    truths: dict[str, Any] = {}
    for text, value in values.items():
        room = value if text[0] == "T" else min(value, 1 - value)
        bound = value + room * int(rng.choice([-1, 1])) * mp.mpf(10) ** -int(rng.integers(4, 11))
        if room > 1e-50:
            truths[text.replace("@", f">={mp.nstr(bound, 70)}")] = bool(value >= bound)
        truths[text.replace("@", "=?")] = value
    return _chain_case(rng, size, rates, truths)


@family("check")
def nested_ties(rng: np.random.Generator, unit: float) -> Case:
    """A fair walk wins from x with the chance x / top, so some state meets each bound exactly."""
    top = 10 * int(rng.integers(1, 5))
    tenths = int(rng.integers(2, 9))
    tied = top * tenths // 10
    start = int(rng.integers(1, tied))
    is_discrete = rng.random() < 0.5
    step = int(rng.integers(1, 5)) / 10 if is_discrete else int(rng.integers(1, 99)) / 7 * unit
    stay = f" + 1-2*{step} : true" if is_discrete else ""
    model = _prism(
        f"""{"dtmc" if is_discrete else "ctmc"} module m x : [0..{top}] init {start};
        [] x>0 & x<{top} -> {step!r} : (x'=x+1) + {step!r} : (x'=x-1){stay}; endmodule"""
    )
    wins = f"[ F x={top} ]"
    duration = f"T=? [ F x=0 | x={top} ]"
    truths = {
        f"filter(count, P>=0.{tenths} {wins})": top - tied + 1,
        f"filter(count, P>0.{tenths} {wins})": top - tied,
        f"P=? [ F P>=0.{tenths} {wins} ]": start / tied,
        f"P=? [ F P>0.{tenths} {wins} ]": start / (tied + 1),
        f"S<={start}/{top} [ x={top} ]": True,
        f"P<{start}/{top} {wins}": False,
        f"filter(sum, x, filter(argmin, {duration}, x>0 & x<{top}))": top,
        f"filter(forall, P=? {wins} + P=? [ F x=0 ] = 1)": True,
    }
    return _case(model, truths)


@family("check")
@mp.workdps(400)
def rare_chances(rng: np.random.Generator, unit: float) -> Case:
    """A queue's rare overflow: alone, as the opposite of a near certainty, and in ratios."""
    arrival = rng.uniform(0.05, 0.6) * unit
    load = mp.mpf(arrival) / unit
    level = int(rng.uniform(15, 200) / -mp.log10(load))
    queue = {"arrival": arrival, "service": unit}
    mass = mp.mpf(1)
    if rng.random() < 0.5:
        queue["capacity"] = level + 5
        mass -= load ** (level + 6)

    def overflow(n: int) -> Any:
        return (1 / load - 1) / (load**-n - 1)

    rare = overflow(level)
    tail = (load**level - (1 - mass)) / mass
    safe = f"[ a<{level} U a=0 ]"
    truths = {
        f"P=? [ a>0 U a={level} ]": rare,
        f"1 - P=? {safe}": rare,
        f"P>=1-{mp.nstr(rare * 1.001, 8)} {safe}": True,
        f"P>=1-{mp.nstr(rare * 0.999, 8)} {safe}": False,
        f"P=? [ a>0 U a={level + 2} ] / P=? [ a>0 U a={level} ]": overflow(level + 2) / rare,
        f"1 - S=? [ a<{level} ]": tail,
    }
    return _case(sn.jackson(queues={"a": queue}), truths, start="a=1")


@family("check")
@mp.workdps(DIGITS)
def far_rewards(rng: np.random.Generator, unit: float) -> Case:
    """Infinitely many servers, so the length is Poisson. A penalty sets in far past its bulk, and
    is so large that it matters."""
    load = rng.uniform(0.5, 6)
    span = rng.uniform(0.3, 3)
    level = int(rng.integers(30, 90))  # which keeps the chance of the penalty over 1e-220

    def tail(time: Any) -> Any:
        return mp.gammainc(level, 0, -load * mp.expm1(-time), regularized=True)

    penalty = float(10 ** rng.uniform(-4, 2) / tail(span))
    model = sn.events(
        variables={"n": {}},
        events=[
            {"rate": load * unit, "change": {"n": 1}},
            {"rate": f"{unit!r} * n", "change": {"n": -1}},
        ],
        measures={"cost": f"n + {penalty!r} * (n >= {level})", "fine": f"n >= {level}"},
    )
    with mp.workdps(20):
        area = tail(span) * mp.quad(lambda t: tail(t) / tail(span), mp.linspace(0, span, 5))
    time = span / unit
    truths = {
        f'R{{"cost"}}=? [ I={time!r} ]': -load * mp.expm1(-span) + penalty * tail(span),
        f'R{{"fine"}}=? [ I={time!r} ]': tail(span),
        f'R{{"cost"}}=? [ C<={time!r} ]': (load * (span + mp.expm1(-span)) + penalty * area) / unit,
        'R{"cost"}=? [ S ]': load + penalty * tail(mp.inf),
    }
    return _case(model, truths)


@family("check")
@mp.workdps(DIGITS)
def late_times(rng: np.random.Generator, unit: float) -> Case:
    """A stiff chain with a rare failure, at a time near its mean life; from one state and all."""
    size = int(rng.integers(3, 7))
    failure = 10 ** -rng.uniform(6, 40) * unit
    rates = {**_ring(rng, size, 5, unit), (size - 1, size): failure}
    share = _long_run(_generator(size, {k: q for k, q in rates.items() if size not in k}))[size - 1]
    time = float(10 ** rng.uniform(-4, 1.5) / (failure * share))
    matrix = _generator(size + 1, rates)
    law = mp.expm(matrix * time)
    alive = matrix[:size, :size]
    spent = (law[:size, :size] - mp.eye(size)) * mp.inverse(alive)
    failed = f"state={size}"
    truths = {
        f"P=? [ F<={time!r} {failed} ]": law[0, size],
        f"P=? [ G<={time!r} !{failed} ]": 1 - law[0, size],
        f"P=? [ F={time!r} state=1 ]": law[0, 1],
        f"P=? [ !{failed} U>={time!r} {failed} ]": 1 - law[0, size],
        f"filter(sum, P=? [ F={time!r} state=1 ])": sum(law[:, 1]),
        f"T=? [ C<={time!r} ] - filter(min, T=? [ C<={time!r} ]) / 2": time / 2,
        f"filter(max, P=? [ F<={time!r} {failed} ], !{failed})": failure * max(spent[:, size - 1]),
    }
    return _chain_case(rng, size + 1, rates, truths)


@family("check")
def zero_or_not(rng: np.random.Generator, unit: float) -> Case:
    """Chances on an infinite model that are far under the least double, and some that are 0."""
    stride = int(rng.integers(2, 5))
    far = stride * int(rng.integers(500, 3000))
    model = _prism(
        f"""ctmc module m x : int; y : int;
        [] true -> {0.1 * unit!r} : (x'=x+{stride}); [] x>={stride} -> {unit!r} : (x'=x-{stride});
        [] true -> {0.3 * unit!r} : (y'=y+1); [] y>0 -> {unit!r} : (y'=y-1); endmodule"""
    )
    time = rng.uniform(0.1, 5) / unit
    truths = {
        f"P>0 [ F<={time!r} x={far} ]": True,
        f"P>=1 [ G<={time!r} x<{far} ]": False,
        f"P>0 [ y<2 U x>={far} ]": True,
        f"S>0 [ x={far} ]": True,
        f"P=? [ F x={far + 1} ]": 0,
        f"P=? [ x<{far} U x>{far} & y=1 ]": 0,
        f"P=? [ G[{time!r},{2 * time!r}] x+y>=0 ]": 1,
    }
    return _case(model, truths)


@family("check")
@mp.workdps(DIGITS)
def many_steps(rng: np.random.Generator, unit: float) -> Case:
    """A clock that goes round in discrete time, and may break at one of its positions."""
    period = int(rng.integers(2, 8))
    exponent = int(rng.integers(2, 15))
    steps = int(10 ** rng.uniform(1, exponent + 1.5))
    model = _prism(
        f"""dtmc module m x : [0..{period - 1}]; broken : bool;
        [] !broken & x=0 -> 1e-{exponent} : (broken'=true) + 1-1e-{exponent} : (x'=1);
        [] !broken & x>0 -> (x'=mod(x+1,{period})); endmodule
        rewards !broken & x=0 : 1; endrewards"""
    )
    chance = mp.mpf(10) ** -exponent

    def survival(start: int) -> Any:
        visits = len(range(-start % period, steps, period))
        return (1 - chance) ** visits

    position = steps % period
    truths = {
        f"P=? [ F<={steps} broken ]": 1 - survival(0),
        f"R=? [ C<={steps} ]": (1 - survival(0)) / chance,
        f"filter(sum, P=? [ G<={steps} !broken ])": sum(map(survival, range(period))),
        f"P>0 [ F={steps} x={position} & !broken ]": True,
        f"P>0 [ F={steps} x={(position + 1) % period} & !broken ]": False,
        f"P>=1e-{exponent} [ X broken ]": True,
        f"P<={Fraction(1, 10**exponent)} [ F<={period} broken ]": True,
    }
    return _case(model, truths)
