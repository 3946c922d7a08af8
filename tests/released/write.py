"""Write the files that later releases must open: run it with a release, in a new folder here."""

import importlib
import json
import pickle
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import sparsenet as sn

LINE = """kind = "jackson"
version = 1
rerouting = "skipping"

[parameters]
load = 1

[queues]
a = { arrival = "load", service = 8, routes = { b = 1 } }
b = { service = 6 }

[environment]
normal = { switch = { broken = 0.1 } }
broken = { speed = { b = 0 }, switch = { normal = 0.5 } }

[measures]
busy = "a > 0"
"""


class Stop(Exception):
    pass


def stopped(saves, work):
    """Ends `work` after so many saves of its checkpoint, as a kill would."""
    owner = importlib.import_module("sparsenet.checkpoint").Checkpoint
    save, done = owner.save, []

    def counted(*arguments, **keywords):
        save(*arguments, **keywords)
        done.append(1)
        if len(done) == saves:
            raise Stop

    owner.save = counted
    with suppress(Stop):
        work()
    owner.save = save
    assert len(done) == saves


def results(line, grid):
    queue, shop = sn.example("modulated-queue"), sn.example("repair-shop")
    flip = [[-2, 2], [3, -3]]
    return {
        "stationary": sn.stationary(line, tol=1e-6),
        "chain": sn.stationary(flip, reward=[0, 1], certify=True),
        "events": sn.stationary(shop, tol=1e-3),
        "forecast": sn.stationary(grid, dry_run=True),
        "validation": sn.validate(queue, scale=[1], tol=1e-3),
        "moments": sn.moments(sn.example("retrial"), times=[1]),
        "stability": sn.stability(sn.example("doubling"), critical={"burst": (0.1, 2)}),
        "abscissa": sn.spectral_abscissa([[-2, 1], [3, -4]]),
        "transient": sn.transient(line, [0.5, 1], tol=1e-4),
        "chain_transient": sn.transient(flip, [1], start=0),
        "limit": sn.limit(queue, times=[1]),
        "simulation": sn.simulate(line, [1], runs=4),
        "sweep": sn.sweep(line, {"load": [1, 2]}, tol=1e-4),
        "design": sn.design(queue, {"N": (1, 5)}, "-N", subject_to="variance.jobs <= 50"),
        "gap": sn.spectral_gap(flip),
        "passage": sn.passage(flip, [1], start=0),
        "poisson": sn.poisson(flip, [0, 1]),
        "export": sn.export(line, "export.mtx", max_queue=4, distribution=True),
        "examples": sn.examples(),
        "engines": sn.engines(),
        "generator": sn.generator(line, max_queue=2),
        "walk": sn.randomization.compare(np.full((2, 2), 0.5), [1, 0.5]),
        "matrix": sn.load_chain("export.mtx"),
        "state": sn.State((1, 2)),
        "error": sn.InputError("a message"),
        "functions": [sn.jackson, sn.stationary, sn.poisson, sn.validate],
    }


def main():
    Path("line.toml").write_text(LINE)
    line = sn.load("line.toml")
    walk = sp.diags_array([np.ones(24), np.full(24, 1.2)], offsets=[1, -1])
    sp.save_npz("grid.npz", grid := sp.csr_array(sp.kronsum(walk, walk)))
    found = results(line, grid)
    shown = {name: repr(x) for name, x in found.items() if hasattr(x, "to_dict")}
    summaries = {name: found[name].to_dict() for name in shown}
    for name in ("stationary", "chain", "transient"):
        for suffix in ("json", "npz"):
            found[name].save(f"{name}.{suffix}")
    found["models"] = [sn.example(name) for name in sn.examples().examples]
    for model in found["models"]:
        vars(model)["origin"] = Path(model.origin).name
    for name in ("events", "validation"):
        model = getattr(found[name], "solution", found[name]).model
        vars(model)["origin"] = Path(model.origin).name
    Path("results.pickle").write_bytes(pickle.dumps(found))
    modules = {name: getattr(getattr(sn, name), "__module__", "sparsenet") for name in sn.__all__}
    Path("interface.json").write_text(json.dumps({"modules": modules, "summaries": summaries}))
    often = {"checkpoint_every": 0, "method": "multilevel"}
    stopped(9, lambda: sn.stationary(line, checkpoint="model-checkpoint", **often))
    stopped(6, lambda: sn.stationary(grid, checkpoint="matrix-checkpoint", **often))
    loads = {"load": [1, 2, 3]}
    stopped(2, lambda: sn.sweep(line, loads, checkpoint="sweep-checkpoint", checkpoint_every=0))


if __name__ == "__main__":
    main()
