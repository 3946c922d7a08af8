"""Every numerical figure of the papers, through sparsenet's public functions alone."""

import sys
from pathlib import Path

import blom
import fiems
import krenzler
import mandjes
from sheet import Sheet

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    print("| paper | quantity | printed | ours |\n|---|---|---|---|")
    for paper in (mandjes, fiems, blom, krenzler):
        paper.reproduce(Sheet(paper.__name__, folder))
