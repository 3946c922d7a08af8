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
            curve = sn.sweep(model, {name: np.linspace(*ends, 80)}, using="moments")
            best = sn.design(
                model, {name: ends}, objective, subject_to=f"loss.probability <= {target}"
            )
            axes.plot(curve.column(name), curve.column("loss.probability"))
            axes.plot(best.parameters[name], target, "ko", label=f"loss ratio {target}")
            axes.set(xlabel=f"{name} rate", ylabel="loss ratio")
            sheet.value(
                f"Fig. 1, {name} rate for a loss ratio of {target}", printed, best.parameters[name]
            )
        panels[1].locator_params(axis="x", nbins=4)
        panels[0].axhline(1 / 21, color="k", linestyle="--", linewidth=0.8)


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


def critical_ratio(**parameters: float) -> float:
    cost = "ratio * counts.lost + integrals.copies"
    return (
        sn.design(example("storage", **parameters), "p=0:1", cost, time=1, critical="ratio=0:1000")
        .critical[0]
        .value
    )


def cost_ratios(sheet: Sheet) -> None:
    cases = (
        ("repair", {"failure": 1}, np.geomspace(0.25, 24, 9)),
        ("failure", {}, np.geomspace(0.01, 1, 9)),
    )
    with sheet.figure(3) as panels:
        for axes, (name, fixed, values) in zip(panels, cases, strict=True):
            ratios = [critical_ratio(**fixed, **{name: value}) for value in values]
            axes.plot(values, ratios, "k", label="above it, the best p is 1")
            axes.fill_between(
                values, ratios, min(ratios) * 0.97, alpha=0.25, label="the best p is 0"
            )
            axes.set(xlabel=f"{name} rate", ylabel="cost ratio")
            sheet.value(f"Fig. 3, cost ratio at {name} rate {values[-1]:g}", "plot", ratios[-1])
        panels[1].set(xscale="log", yscale="log")


def least_repair(sheet: Sheet) -> None:
    shares, rates, losses = (
        [0, 0.25, 0.49, 0.5, 0.51, 0.52, 0.54, 0.57, 0.6, 0.65, 0.7, 0.75, 0.8, 0.9, 1],
        [],
        [],
    )
    for p in shares:
        found = sn.design(
            example("storage", failure=0.1, p=p), "repair=0:24", "repair", subject_to=TARGET, time=2
        )
        rates.append((found.parameters or found.nearest)["repair"])
        losses.append(found.results["counts.lost"] / found.results["counts.arrived"])
    with sheet.figure(4) as panels:
        for axes, values, title in zip(
            panels,
            (rates, losses),
            ("least repair rate, at most 24", "share of files lost"),
            strict=True,
        ):
            axes.plot(shares, values, marker=".")
            axes.set(xlabel="premium share p", ylabel=title)
    for repair, printed in ((24, "0.5"), (0, "0.8")):
        found = sn.design(
            example("storage", failure=0.1, repair=repair), "p=0:1", "p", subject_to=TARGET, time=2
        )
        sheet.value(f"Fig. 4, least p at repair rate {repair}", printed, found.objective)


def reproduce(sheet: Sheet) -> None:
    for figure in (loss_ratio, losses_and_use, cost_ratios, least_repair):
        figure(sheet)
