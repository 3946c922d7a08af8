"""Blom, De Turck and Mandjes: the modulated infinite-server queue."""

import numpy as np
from sheet import Sheet, example

import sparsenet as sn


def covariances(sheet: Sheet) -> None:
    lags = np.linspace(0, 4, 161)
    with sheet.figure(2, 1) as axes:
        for rates, style in (((1, 2), "-"), ((2, 1), "--")):
            high = {"arrival": 20, "service": rates[0], "switch": {"low": 5}}
            low = {"arrival": 10, "service": rates[1], "switch": {"high": 5}}
            model = sn.modulated(model="I", environment={"high": high, "low": low})
            found = [sn.moments(model, lag=lag).lagged_covariance[0, 0] for lag in lags]
            axes.plot(lags, found, style, label=f"$\\mu$ = {rates}")
            printed = "1.858043, 0.012519" if rates == (1, 2) else "plot"
            sheet.value(
                f"Fig. 2, covariance at lags 0 and 0.5, mu = {rates}", printed, found[0], found[20]
            )
        axes.set(xlabel="lag", ylabel="stationary covariance")


def scaled_variances(sheet: Sheet) -> None:
    alphas = np.arange(1, 201) / 100
    with sheet.figure(3, 1) as axes:
        for scale, style in ((100, "--"), (100_000, "-")):
            curve = sn.sweep(
                example("modulated-queue", N=scale), {"alpha": alphas}, using="moments"
            )
            found = curve.column("variance.jobs") / scale ** np.maximum(1, 2 - alphas)
            axes.plot(alphas, found, style, label=f"N = {scale:,}")
            sheet.value(
                f"Fig. 3, alpha = 0.5, 1, 1.5 at N = {scale:,}", "plot", *found[[49, 99, 149]]
            )
        limits = [
            sn.limit(example("modulated-queue"), alpha=alpha).covariance[0, 0] for alpha in alphas
        ]
        # The limit jumps at alpha = 1, where both kinds of noise count.
        axes.plot(alphas, np.where(alphas == 1, np.nan, limits), "k:", label="limit")
        axes.plot(1, limits[99], "k.")
        axes.set(xlabel=r"$\alpha$", ylabel="scaled variance")


def reproduce(sheet: Sheet) -> None:
    covariances(sheet)
    scaled_variances(sheet)
    typed = sn.moments(example("modulated-types"), lag=0.5).lagged_covariance[0, 0]
    sheet.value("Model II, stationary covariance at lag 0.5", "10.245570", typed)
