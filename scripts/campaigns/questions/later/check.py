"""Properties with narrow windows, cancelling rewards, critical growth and nested late times."""

import decimal
import functools
import math
import tempfile
from decimal import Decimal
from pathlib import Path

import mpmath
import numpy as np
import scipy.sparse

import sparsenet as sn
from campaigns.questions.case import Case, Number, Verdict, family

DIGITS = 120


def _precisely(function):
    @functools.wraps(function)
    def with_digits(rng, unit):
        with decimal.localcontext(prec=DIGITS), mpmath.workdps(40):
            return function(rng, unit)

    return with_digits


def _between(rng, low, high):
    """A number whose logarithm is spread evenly."""
    return float(math.exp(rng.uniform(math.log(low), math.log(high))))


def _hair_from(rng, truth):
    """A bound that differs from `truth` in about its fifth digit, and whether it is below."""
    bound = float(truth) * (1 + float(rng.choice([-1, 1])) * _between(rng, 1e-6, 1e-4))
    return bound, bound < float(truth)


def _case(subject, truths, noises=None, **options):
    """Ask for each property of a model, a matrix or a PRISM text."""

    def ask():
        if not isinstance(subject, str):
            return sn.check(subject, list(truths), **options)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "model.prism"
            path.write_text(subject)
            return sn.check(sn.load(path), list(truths), **options)

    def claims(result):
        for (text, truth), found in zip(truths.items(), result.properties, strict=True):
            if isinstance(truth, bool):
                yield Verdict(text, found.value, truth)
            else:
                noise = float((noises or {}).get(text, 0))
                value = None if found.reason else found.value
                interval = found.intervals["value"]
                yield Number(text, value, found.error, float(truth), interval, noise)

    return Case(ask, claims)


def _decimals(values):
    return np.vectorize(Decimal, otypes=[object])(np.asarray(values, dtype=float))


def _generator(rates):
    return rates - np.diag(rates.sum(axis=1))


def _power(matrix, steps):
    return np.linalg.matrix_power(matrix, steps) + Decimal(0)


def _exponential(matrix, time):
    """exp(matrix * time), by Taylor's series on a short step and squaring."""
    halvings = max(0, math.ceil(math.log2(float(abs(matrix).max()) * time + 1e-300))) + 24
    step = matrix * (Decimal(time) / 2**halvings)
    total = term = _decimals(np.eye(len(matrix)))
    for order in range(1, 16):
        term = term @ step / order
        total = total + term
    return _power(total, 2**halvings)


def _solve(matrix, right):
    """Gauss and Jordan's elimination, for an M-matrix, which needs no pivoting."""
    rows = np.column_stack([matrix, right])
    for pivot in range(len(rows)):
        row = rows[pivot] / rows[pivot, pivot]
        rows = rows - np.outer(rows[:, pivot], row)
        rows[pivot] = row
    return rows[:, -1]


@family("check")
@_precisely
def retransmission(rng, unit):
    """A protocol in discrete time, whose timer ticks for up to 1e11 steps, and whose monitor takes
    every other step at random. A step has no unit."""
    chunks = int(rng.integers(2, 60))
    tries = int(rng.integers(1, 5))
    loss = _between(rng, 1e-14, 0.9)
    expiry = _between(rng, 1e-11, 0.5)
    text = f"""dtmc
        module sender
            i : [0..{chunks}]; r : [0..{tries}];
            [send] i<{chunks} & r<{tries} -> true;
            [ack] i<{chunks} -> (i'=i+1) & (r'=0);
            [retry] r<{tries} -> (r'=r+1);
        endmodule
        module channel
            c : [0..3];
            [send] c=0 -> 1-{loss!r} : (c'=1) + {loss!r} : (c'=2);
            [ack] c=1 -> (c'=0);
            [] c=2 -> {expiry!r} : (c'=3) + 1-{expiry!r} : true;
            [retry] c=3 -> (c'=0);
        endmodule
        module monitor
            m : bool;
            [] true -> (m'=!m);
        endmodule
        label "failed" = r={tries};
        label "done" = i={chunks};
        rewards "sent" [send] true : 1; endrewards
        rewards "retries" [retry] true : 1; endrewards
        rewards "waiting" c=2 : 1; endrewards
    """
    p = Decimal(loss)
    q = Decimal(expiry)
    lost = p**tries
    failed = 1 - (1 - lost) ** chunks
    sent = failed / lost * (1 - lost) / (1 - p)

    # The first chunk alone: four states for each try, then failure and success.
    size = 4 * tries + 2
    moves = _decimals(np.zeros((size, size)))
    for at in range(0, 4 * tries, 4):
        moves[at, at + 1] = 1 - p
        moves[at, at + 2] = p
        moves[at + 1, -1] = Decimal(1)
        moves[at + 2, at + 3] = q
        moves[at + 3, at + 4] = Decimal(1)
    step = _decimals(np.eye(size)) + _generator(moves / 2)
    steps = int(_between(rng, 0.01, 30) * tries / expiry) + 3 * tries
    law = _power(step, steps)[0]
    bound, is_below = _hair_from(rng, failed)
    truths = {
        'P=? [ F "failed" ]': failed,
        'S=? [ "failed" & m ]': failed / 2,
        '1 - P=? [ !"failed" W "done" ]': failed,
        'R{"sent"}=? [ C ]': sent,
        'R{"retries"}=? [ F "failed" | "done" ]': sent * p,
        'R{"waiting"}=? [ C ]': 2 * sent * p / q,
        'T=? [ F "failed" | "done" ]': 2 * sent * (2 + p / q),
        'T=? [ F "done" ]': math.inf,
        f'P=? [ i=0 U<={steps} "failed" ]': law[-2],
        f'P=? [ G<={steps} i=0 & !"failed" ]': law[:-2].sum(),
        'P>=1 [ F "done" ]': False,
    }
    if bound < 1:
        truths[f'P>{bound!r} [ F "failed" ]'] = is_below
    return _case(text, truths)


@family("check")
@_precisely
def narrow_windows(rng, unit):
    """Untils on a late and narrow window of time, in a stiff matrix of rates or of steps."""
    size = int(rng.integers(4, 8))
    is_discrete = bool(rng.random() < 0.35)
    present = rng.random((size, size)) < 0.3
    present[np.arange(size), (np.arange(size) + 1) % size] = True
    np.fill_diagonal(present, False)
    # Powers of two, so that the rows of steps sum to exactly 1.
    rates = present * 2.0 ** -rng.integers(3, int(rng.integers(8, 45)), (size, size))
    slowest = rates[present].min()
    opens = _between(rng, 1e-3, 3) / slowest
    closes = opens * (1 + _between(rng, 1e-10, 1))
    if is_discrete:
        opens = math.ceil(opens)
        closes = math.ceil(closes) + 1
        matrix = rates + np.diag(1 - rates.sum(axis=1))
    else:
        matrix = rates = rates * unit
        opens /= unit
        closes /= unit

    def evolve(stopped, time):
        generator = _generator(_decimals(rates * ~stopped[:, None]))
        if is_discrete:
            return _power(_decimals(np.eye(size)) + generator, time)
        return _exponential(generator, time)

    bad = np.arange(size) == size - 2
    goal = np.arange(size) == size - 1
    nowhere = np.zeros(size, dtype=bool)
    early = evolve(nowhere, opens)
    window = evolve(goal, closes - opens)
    seen = early @ window[:, -1]
    unseen = early @ window[:, :-1].sum(axis=1)
    # The left side must hold at every time before the window opens.
    safe = evolve(bad, opens) * _decimals(~bad)
    until = safe @ evolve(bad | goal, closes - opens)[:, -1]
    inner = _generator(_decimals(rates))[:-2]
    ever = np.append(_solve(-inner[:, :-2], inner[:, -1]), [Decimal(0), Decimal(1)])

    span = f"[{Decimal(opens):f},{Decimal(closes):f}]"
    left = f"state!={size - 2}"
    right = f"state={size - 1}"
    bound, is_below = _hair_from(rng, unseen[0])
    truths = {
        f"P=? [ F{span} {right} ]": seen[0],
        f"P=? [ G{span} !({right}) ]": unseen[0],
        f"P=? [ F={Decimal(opens):f} {right} ]": early[0, -1],
        f"P=? [ {left} U{span} {right} ]": until[0],
        f"P=? [ {left} U>={Decimal(opens):f} {right} ]": (safe @ ever)[0],
        f"filter(min, P=? [ F{span} {right} ])": seen.min(),
        f"filter(avg, P=? [ G{span} !({right}) ], state>0)": unseen[1:].sum() / (size - 1),
    }
    if unseen[0] > 1e-200 and bound < 1:
        truths[f"P>={bound!r} [ G{span} !({right}) ]"] = is_below
    return _case(matrix, truths, start=0, chain="discrete" if is_discrete else "continuous")


@family("check")
@_precisely
def breaking_even(rng, unit):
    """A plant whose sales all but cancel its costs, and which is at last scrapped or, very rarely,
    turned into a liability. The money has a scale of its own."""
    top = int(rng.integers(2, 6))
    make = _between(rng, 0.1, 10) * unit
    sell = _between(rng, 0.1, 10) * unit
    scrap = _between(rng, 1e-10, 1e-2) * unit
    spill = scrap * _between(rng, 1e-25, 1e-2)
    price = _between(rng, 1e-9, 1e9)
    fine = price * unit * _between(rng, 1e-3, 1e12)

    # The stock from 0 to top, then scrapped, then spilled.
    size = top + 3
    rates = np.zeros((size, size))
    rates[np.arange(top), np.arange(top) + 1] = make
    rates[np.arange(top) + 1, np.arange(top)] = sell
    rates[0, -2] = scrap
    rates[top, -1] = spill
    generator = _generator(_decimals(rates))
    running = -generator[:-2, :-2]
    sales = _decimals(np.arange(top + 1) > 0) * Decimal(sell) * Decimal(price)
    life = _solve(running, _decimals(np.ones(top + 1)))[0]
    income = _solve(running, sales)[0]
    cost = float(income / life) * (1 + float(rng.choice([-1, 1])) * _between(rng, 1e-7, 1e-2))
    profit = income - Decimal(cost) * life
    spilled = _solve(running, generator[:-2, -1])[0]

    time = float(life) * _between(rng, 1e-6, 10)
    earning = _decimals(np.zeros((size + 1, size + 1)))
    earning[:size, :size] = generator
    earning[: top + 1, -1] = (sales - Decimal(cost)) / Decimal(price)
    law = _exponential(earning, time)[0]
    so_far = law[-1] * Decimal(price)
    text = f"""ctmc
        module plant
            stock : [0..{top}]; end : [0..2];
            [] end=0 & stock<{top} -> {make!r} : (stock'=stock+1);
            [sell] end=0 & stock>0 -> {sell!r} : (stock'=stock-1);
            [] end=0 & stock=0 -> {scrap!r} : (end'=1);
            [] end=0 & stock={top} -> {spill!r} : (end'=2);
        endmodule
        rewards "profit" [sell] true : {price!r}; end=0 : -{cost!r}; endrewards
        rewards "fines" end=2 : -{fine!r}; endrewards
    """
    truths = {
        'R{"profit"}=? [ F end>0 ]': profit,
        'R{"profit"}=? [ C ]': profit,
        f'R{{"profit"}}=? [ C<={time!r} ]': so_far,
        f'R{{"profit"}}=? [ I={time!r} ]': -Decimal(cost) * law[: top + 1].sum(),
        'R{"profit"}=? [ S ]': 0,
        'R{"fines"}=? [ S ]': -Decimal(fine) * spilled,
        f'R{{"fines"}}=? [ I={time!r} ]': -Decimal(fine) * law[-2],
        'R{"fines"}=? [ C ]': -math.inf,
        "T=? [ F end>0 ]": life,
        'R{"profit"}>0 [ F end>0 ]': bool(profit > 0),
        'R{"fines"}<0 [ S ]': True,
    }
    # The prices and rates are rounded, and the profit is a difference of far larger sums.
    noises = {text: 2e-16 * float(income) for text in list(truths)[:2]}
    noises[list(truths)[2]] = 2e-16 * cost * min(time, float(life))
    return _case(text, truths, noises)


@family("check")
@_precisely
def branching(rng, unit):
    """Kendall's linear births and deaths, on either side of critical, with no limit on the size."""
    founders = int(rng.integers(1, 30))
    death = _between(rng, 0.01, 100) * unit
    birth = death * (1 + float(rng.choice([-1, 1])) * _between(rng, 0.02, 0.8))
    time = _between(rng, 0.01, 2) / abs(birth - death)
    model = sn.events(
        variables={"n": {"start": founders}},
        events=[
            {"rate": f"{birth!r} * n", "change": {"n": 1}, "count": "born"},
            {"rate": f"{death!r} * n", "change": {"n": -1}},
        ],
        measures={"pairs": "n * (n - 1)"},
    )
    b = Decimal(birth)
    d = Decimal(death)
    growth = ((b - d) * Decimal(time)).exp()
    gone = (d * (growth - 1) / (b * growth - d)) ** founders
    mean = founders * growth
    variance = founders * (b + d) / (b - d) * growth * (growth - 1)
    outbreak = founders + int(rng.integers(1, 200))
    extinct = min(Decimal(1), d / b) ** founders
    bound, is_below = _hair_from(rng, gone)
    truths = {
        f"P=? [ F<={time!r} n=0 ]": gone,
        f"P=? [ G<={time!r} n>0 ]": 1 - gone,
        f'R{{"n"}}=? [ I={time!r} ]': mean,
        f'R{{"pairs"}}=? [ I={time!r} ]': variance + mean * mean - mean,
        f'R{{"born"}}=? [ C<={time!r} ]': b * founders * (growth - 1) / (b - d),
        f"P=? [ F n>={outbreak} ]": (1 - (d / b) ** founders) / (1 - (d / b) ** outbreak),
        "P=? [ F n=0 ]": extinct,
        "P=? [ G n>0 ]": 1 - extinct,
        "P>=1 [ F n=0 ]": birth < death,
        'R{"born"}=? [ F n=0 ]': b * founders / (d - b) if birth < death else math.inf,
    }
    if bound < 1:
        truths[f"P>{bound!r} [ F<={time!r} n=0 ]"] = is_below
    return _case(model, truths)


@family("check")
@_precisely
def compound_interest(rng, unit):
    """An unbounded streak that ends at random, in discrete or continuous time. Its reward grows
    geometrically, so that the mean comes from lengths that are hardly ever seen."""
    is_discrete = bool(rng.random() < 0.5)
    scale = 1.0 if is_discrete else unit
    onward = int(_between(rng, 8, 900)) / 1024
    factor = 1 + (1 / onward - 1) * rng.uniform(0.1, 0.85)
    record = int(_between(rng, 3, 200) / -math.log(onward)) + 1
    rise = onward * scale
    fall = (1 - onward) * scale
    text = f"""{"dtmc" if is_discrete else "ctmc"}
        module streak
            x : int init 0;
            [] true -> {rise!r} : (x'=x+1) + {fall!r} : (x'=0);
        endmodule
        rewards "wealth" true : pow({factor!r}, x); endrewards
        rewards "length" true : x; endrewards
    """
    total = Decimal(rise) + Decimal(fall)
    p = Decimal(rise) / total
    z = Decimal(factor)
    steps = int(_between(rng, 2, 400))
    time = steps if is_discrete else steps / unit
    # The mean wealth tends to its limit geometrically.
    limit = (1 - p) / (1 - p * z)
    decay = total * (1 - p * z)
    remaining = (p * z) ** steps if is_discrete else (-decay * Decimal(time)).exp()
    wait = (p**-record - 1) / (1 - p) / total
    bound, is_below = _hair_from(rng, limit)
    truths = {
        'R{"wealth"}=? [ S ]': limit,
        'R{"length"}=? [ S ]': p / (1 - p),
        f'R{{"wealth"}}=? [ I={time!r} ]': limit + (1 - limit) * remaining,
        f'R{{"wealth"}}=? [ C<={time!r} ]': limit * Decimal(time)
        + (1 - limit) * (1 - remaining) / decay,
        f"S=? [ x>={record} ]": p**record,
        "S=? [ mod(x, 2)=1 ]": p / (1 + p),
        f"T=? [ F x>={record} ]": wait,
        f'R{{"wealth"}}>{bound!r} [ S ]': is_below,
    }
    return _case(text, truths)


@family("check")
@_precisely
def nested_wear(rng, unit):
    """A part wears out in slow stages while a fast rotor turns, on over 2,000 states. Time bounds
    of the order of its life are nested in filters, in an until and in the long run."""
    stages = int(rng.integers(8, 30))
    positions = 2000 // stages + int(rng.integers(1, 30))
    wear = _between(rng, 1e-3, 1) * unit
    turn = wear * _between(rng, 1, 1e10)
    renew = wear * _between(rng, 0.1, 100)
    time = stages * rng.uniform(0.2, 0.9) / wear
    if rng.random() < 0.5:
        stage = "w"
        options = {}
        subject = f"""ctmc
            module part
                w : [0..{stages}];
                [] w<{stages} -> {wear!r} : (w'=w+1);
                [] w={stages} -> {renew!r} : (w'=0);
            endmodule
            module rotor
                a : [0..{positions - 1}];
                [] true -> {turn!r} : (a'=mod(a+1, {positions}));
                [] true -> {turn / 2!r} : (a'=mod(a+{positions - 1}, {positions}));
            endmodule
        """
    else:
        stage = f"floor(state/{positions})"
        options = {"start": 0, "chain": "continuous"}
        part = np.roll(np.diag([wear] * stages + [renew]), 1, axis=1)
        ring = np.roll(np.eye(positions), 1, axis=1)
        subject = scipy.sparse.kronsum(turn * ring + turn / 2 * ring.T, part, format="csr")

    # From stage w the remaining life has Erlang's law.
    elapsed = mpmath.mpf(wear) * time
    chances = [mpmath.gammainc(stages - w, 0, elapsed, regularized=True) for w in range(stages)]
    chances.append(mpmath.mpf(1))
    first = int(rng.integers(1, stages // 2))
    bound = float(chances[first] * (1 - _between(rng, 1e-6, 1e-3)))
    first = min(w for w in range(stages) if chances[w] > bound)
    path = f"[ F<={time!r} {stage}={stages} ]"
    risky = f"P>{bound!r} {path}"
    truths = {
        f"filter(count, {risky})": (stages + 1 - first) * positions,
        f"filter(min, P=? {path})": chances[0],
        f"filter(avg, P=? {path})": sum(chances) / (stages + 1),
        f"S=? [ {risky} ]": ((stages - first) / wear + 1 / renew) / (stages / wear + 1 / renew),
        f"T=? [ F {risky} ]": first / wear,
        f"filter(forall, {risky}, {stage}>={first})": True,
    }
    return _case(subject, truths, **options)
