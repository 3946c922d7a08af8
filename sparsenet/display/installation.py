"""How the lists of examples and engines are shown."""

from sparsenet.display.layout import render
from sparsenet.gallery import Examples
from sparsenet.installation import Engines


@render.register
def _(result: Examples) -> str:
    width = max(map(len, result.examples))
    lines = [f"{name:{width}}  {subject}" for name, subject in result.examples.items()]
    return "\n".join([*lines, "", "Write one out with: sparsenet examples NAME --out FILE"])


@render.register
def _(result: Engines) -> str:
    lines = [
        f"{e.name}  {'present' if e.present else 'missing'}  {e.detail}"
        + (f"\n       To get it: {e.remedy}" if e.remedy else "")
        for e in result.engines
    ]
    return "\n".join([*lines, "", f"This process may use {result.cores} of the cores."])
