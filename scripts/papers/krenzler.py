"""Krenzler, Daduna and Otten: the routing matrices behind their diagrams."""

import numpy as np
from sheet import Sheet

import sparsenet as sn


def reproduce(sheet: Sheet) -> None:
    routing = np.zeros((5, 5))
    routing[[0, 1, 2, 2, 3, 4], [1, 2, 3, 4, 0, 3]] = 1, 1, 0.6, 0.4, 1, 1
    skipped = sn.randomization.skipping(routing, [1, 1, 0.5, 1, 1])
    sheet.value("Figs. 1 and 2, row 1 after skipping", "0, 0, 0.5, 0.3, 0.2", *skipped[1])
    reflected = sn.randomization.reflection([[0.2, 0.8], [0.5, 0.5]], [1, 0.5])
    sheet.value("diagonal of (2.14) in a two-state case", "0.2, 1", *reflected.diagonal())
