"""Fiems, Mandjes and Patch: the retrial queue and the storage system."""

import numpy as np
from sheet import Sheet, example

import sparsenet as sn

TARGET = "counts.lost <= 0.05 * counts.arrived"


def loss_ratio(sheet: Sheet) -> None:
    cases = (
        ("repair", {}, (0.05, 10), "repair", 0.1, "2.1496"),
        ("failure", {"repair": 0.5}, (0, 0.02), "-failure", 0.01, "0.0037"),
    )
    with sheet.figure(1) as panels:
        for axes, (name, fixed, ends, objective, target, printed) in zip(
            panels, cases, strict=True
        ):
            model = example("retrial", **fixed)
            curve = sn.sweep(model, {name: np.linspace(*ends, 400)}, using="moments")
            best = sn.design(
                model, {name: ends}, objective, subject_to=f"loss.probability <= {target}"
            )
            axes.plot(curve.column(name), curve.column("loss.probability"))
            axes.plot(best.parameters[name], target, "ko", markersize=4)
            axes.annotate(
                f"{target} at {best.parameters[name]:.5g}",
                (best.parameters[name], target),
                xytext=(6, 6 if name == "repair" else -10),
                textcoords="offset points",
            )
            axes.set(xlabel=f"{name} rate", ylabel="loss ratio")
            sheet.value(
                f"Fig. 1, {name} rate for a loss ratio of {target}", printed, best.parameters[name]
            )
        panels[1].set_xticks(np.linspace(0, 0.02, 5))
        panels[0].axhline(1 / 21, color="k", ls="--", lw=0.8, label="1/21, with instant repairs")
        panels[0].set_ylim(bottom=0)


def losses_and_use(sheet: Sheet) -> None:
    curve = sn.sweep(example("storage"), "p=0:1:11", using="moments", time=1)
    with sheet.figure(2) as panels:
        for axes, name, title in zip(
            panels,
            ("integrals.copies", "counts.lost"),
            ("copies times days", "files lost"),
            strict=True,
        ):
            axes.plot(curve.column("p"), curve.column(name))
            axes.set(xlabel="premium share p", ylabel=title)
            sheet.value(f"Fig. 2, {title} at p = 0 and 1", "plot", *curve.column(name)[[0, -1]])


def critical_ratios(name: str, values: np.ndarray, **fixed: float) -> np.ndarray:
    """Both costs are linear in p, so the best p jumps where those at p = 0 and 1 are equal."""
    basic, premium = (
        sn.sweep(example("storage", p=p, **fixed), {name: values}, using="moments", time=1)
        for p in (0, 1)
    )
    stored, lost = (
        premium.column(x) - basic.column(x) for x in ("integrals.copies", "counts.lost")
    )
    return -stored / lost


def cost_ratios(sheet: Sheet) -> None:
    cases = (
        ("repair", {"failure": 1}, np.geomspace(0.25, 24, 100)),
        ("failure", {}, np.geomspace(0.01, 1, 100)),
    )
    with sheet.figure(3) as panels:
        for axes, (name, fixed, values) in zip(panels, cases, strict=True):
            ratios = critical_ratios(name, values, **fixed)
            floor = ratios.min() * (ratios.min() / ratios.max()) ** 0.1
            axes.plot(values, ratios, "k", label="above it, the best p is 1")
            axes.fill_between(values, ratios, floor, alpha=0.25, label="the best p is 0")
            axes.set(xlabel=f"{name} rate", ylabel="cost ratio", xlim=values[[0, -1]])
            axes.set_ylim(bottom=floor)
            sheet.value(f"Fig. 3, cost ratio at {name} rate {values[-1]:g}", "plot", ratios[-1])
        panels[1].set(xscale="log", yscale="log", ylim=(floor, 1.5 * ratios.max()))


def least_share(repair: float) -> float:
    model = example("storage", failure=0.1, repair=repair)
    return sn.design(model, "p=0:1", "p", subject_to=TARGET, time=2).objective


def share_lost(p: float, repair: float) -> float:
    model = example("storage", failure=0.1, p=p, repair=repair)
    counts = sn.moments(model, order=1, times=2).times[0].counts
    return counts["lost"].mean / counts["arrived"].mean


def least_repair(sheet: Sheet) -> None:
    """Losses fall with p and with the repair rate, so the least p at each rate traces the curve,
    and does so closely where it is steep."""
    rates = np.append(np.geomspace(24.5, 0.5, 60)[:-1] - 0.5, 0)
    shares = [least_share(rate) for rate in rates]
    first = shares[0]
    last = shares[-1]
    below = np.linspace(0, first, 20)
    above = np.linspace(last, 1, 20)
    with sheet.figure(4) as (left, right):
        left.plot([*shares, 1], [*rates, 0], label="meets the target of 0.05")
        losses = [*map(share_lost, shares, rates), *(share_lost(p, 0) for p in above)]
        right.plot([*shares, *above], losses)
        right.plot(below, [share_lost(p, 24) for p in below], "k:", label="misses it at rate 24")
        for axes, title in ((left, "least repair rate"), (right, "share of files lost")):
            axes.axvspan(0, first, color="0.88", linewidth=0, label="infeasible")
            axes.set(xlabel="premium share p", ylabel=title, xlim=(0, 1))
    sheet.value("Fig. 4, least p at repair rate 24", "0.5", first)
    sheet.value("Fig. 4, least p at repair rate 0", "0.8", last)


def reproduce(sheet: Sheet) -> None:
    for figure in (loss_ratio, losses_and_use, cost_ratios, least_repair):
        figure(sheet)
