"""Mandjes, Starreveld and Bekker: the tandem with an unreliable link."""

import numpy as np
from scipy.stats import norm
from sheet import Sheet

import sparsenet as sn


def tandem(
    arrival: float,
    services: tuple[float, float],
    repair: float,
    failure: float,
    scale: float = 1,
    loss: float = 0,
) -> sn.Model:
    first = {"arrival": scale * arrival, "service": services[0], "routes": {"b": 1}}
    link = {
        "links": [["a", "b"]],
        "failure": scale * failure,
        "repair": scale * repair,
        "loss": loss,
    }
    return sn.unreliable_links(
        queues={"a": first, "b": {"service": services[1]}}, blocks={"ab": link}
    )


def stationary_laws(sheet: Sheet) -> None:
    with sheet.figure(1) as panels:
        for failure, style in ((0.01, "-"), (0.5, "--"), (1, "-."), (3, ":")):
            found = sn.stationary(tandem(20, (3, 2), 1, failure), tol=1e-10)
            for axes, queue, top in zip(panels, "ab", (100, 40), strict=True):
                axes.plot(found.marginal(queue)[:top], style, label=f"failure rate {failure}")
                axes.set(xlabel=f"customers at node {'ab'.index(queue) + 1}", ylabel="probability")
            sheet.value(f"Fig. 1, mean at node 1, q1 = {failure}", "plot", found.mean("a"))


def sample_paths(sheet: Sheet) -> None:
    times = np.linspace(0, 4, 1001)
    with sheet.figure(2) as panels:
        for axes, rates in zip(panels, ((0.2, 0.6), (30, 20)), strict=True):
            path = sn.simulate(tandem(25, (10, 20), *rates, 100), times, runs=1).paths[0]
            limit = sn.limit(tandem(25, (10, 20), *rates), times=times)
            for j, queue in enumerate("ab"):
                axes.plot(times, path[:, j], linewidth=0.7, label=f"node {j + 1}")
                fluid = [100 * at.fluid[queue] for at in limit.times]
                axes.plot(times, fluid, "k--", zorder=3, label="fluid limit" if j else None)
            axes.set(
                xlabel="time", ylabel="customers", title="repair {}, failure {}".format(*rates)
            )
            sheet.value(
                f"Fig. 2, levels at q0 = {rates[0]}",
                "plot",
                *(100 * x for x in limit.fluid.values()),
            )


def gaussian_fit(sheet: Sheet) -> None:
    scale = 60
    options = {"times": 2, "start": "stationary"}
    (limit,) = sn.limit(tandem(25, (10, 20), 30, 20), **options).times
    (exact,) = sn.transient(tandem(25, (10, 20), 30, 20, scale), **options).times
    with sheet.figure(3) as panels:
        for j, (axes, queue) in enumerate(zip(panels, "ab", strict=True)):
            law = exact.marginal(queue)
            spread = limit.covariance[j, j] ** 0.5
            x = (np.arange(len(law)) - scale * limit.fluid[queue]) / scale**0.5
            axes.fill_between(x, law * scale**0.5, step="mid", alpha=0.5, label="exact, N = 60")
            axes.plot(x, norm.pdf(x, scale=spread), "k:", label="limit")
            axes.set(
                xlim=(-4 * spread, 4 * spread),
                xlabel=f"node {j + 1}, centred and scaled",
                ylabel="density",
            )
    sheet.value("Fig. 3, limiting variance at node 1 (Remark 4)", "6.1e9", limit.covariance[0, 0])
    sheet.value("Fig. 3, exact variance over N at node 1", "plot", exact.variance("a") / scale)


def reproduce(sheet: Sheet) -> None:
    stationary_laws(sheet)
    sample_paths(sheet)
    gaussian_fit(sheet)
    sheet.value(
        "E[T; lost] in a tandem with all rates 1",
        "1.25",
        sn.moments(tandem(1, (1, 1), 1, 1, loss=1)).loss.partial_time,
    )
    sheet.value(
        "mean with retries, f = 0.5 (Section 5.2)",
        "3.666667",
        sn.moments(tandem(2, (1, 1), 1, 1, loss=0.5)).mean("a"),
    )
