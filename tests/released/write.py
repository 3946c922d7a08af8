"""Write the files that later releases must open.

Run it with a release, in a new folder here that is named after the release's commit.
"""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import sparsenet as sn
from sparsenet.io.checkpoint import Checkpoint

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

SERVER = """ctmc
module server
  jobs : [-1..3] init 0;
  [come] jobs < 3 -> 1 : (jobs' = jobs + 1);
  [] jobs > -1 -> 2 : (jobs' = jobs - 1);
endmodule
label "full" = jobs = 3;
rewards "held" true : jobs + 1; endrewards
"""

WEATHER = "from,to,rate\nsun,rain,2\nrain,sun,3\nrain,snow,1\nsnow,sun,4\n"


class Stop(Exception):
    pass


def stopped(saves, work):
    """Ends `work` after so many saves of its checkpoint, as a kill would."""
    save = Checkpoint.save
    done = []

    def counted(*arguments, **keywords):
        save(*arguments, **keywords)
        done.append(1)
        if len(done) == saves:
            raise Stop

    Checkpoint.save = counted
    with suppress(Stop):
        work()
    Checkpoint.save = save
    assert len(done) == saves


def results(line, grid):
    """One result of each type, and of each shape that a type can take."""
    queue = sn.example("modulated-queue")
    centre = sn.example("call-centre")
    server = sn.load("server.sm")
    weather = sn.load("weather.csv")
    flip = [[-2, 2], [3, -3]]
    return {
        "stationary": sn.stationary(line, tol=1e-6),
        "box": sn.stationary(line, max_queue=5, sensitivity="load"),
        "network": sn.stationary(centre, tol=1e-3),
        "events": sn.stationary(sn.example("repair-shop"), tol=1e-3),
        "prism": sn.stationary(server),
        "chain": sn.stationary(flip, reward=[0, 1], certify=True),
        "table": sn.stationary(weather),
        "forecast": sn.stationary(grid, dry_run=True),
        "product_form": sn.product_form(line),
        "validation": sn.validate(queue, scale=[1], tol=1e-3),
        "moments": sn.moments(sn.example("retrial"), times=[1]),
        "stability": sn.stability(sn.example("doubling"), critical={"burst": (0.1, 2)}),
        "abscissa": sn.spectral_abscissa([[-2, 1], [3, -4]]),
        "transient": sn.transient(line, [0.5, 1], tol=1e-4),
        "chain_transient": sn.transient(flip, [1], start=0, reward=[0, 1]),
        "limit": sn.limit(queue, times=[1]),
        "simulation": sn.simulate(line, [1], runs=4),
        "sweep": sn.sweep(line, {"load": [1, 2]}, tol=1e-4),
        "design": sn.design(queue, {"N": (1, 5)}, "-N", subject_to="variance.jobs <= 50"),
        "gap": sn.spectral_gap(flip),
        "passage": sn.passage(line, "a >= 3", times=[1], percentiles=[50]),
        "chain_passage": sn.passage(flip, [1], start=0, reward=[2, 0]),
        "passages": sn.passage(weather, "snow", all_starts=True),
        "model_passages": sn.passage(line, "a >= 2", all_starts=True, max_queue=2),
        "response": sn.response(line, "a", times=[1], percentiles=[50], tol=1e-5),
        "poisson": sn.poisson(flip, [0, 1]),
        "checked": sn.check(server, ['S=? [ "full" ]', "P>0.5 [ F<=1 jobs=3 ]"]),
        "export": sn.export(line, "export.mtx", max_queue=4, distribution=True),
    }


def main():
    Path("line.toml").write_text(LINE)
    Path("server.sm").write_text(SERVER)
    Path("weather.csv").write_text(WEATHER)
    line = sn.load("line.toml")
    walk = sp.diags_array([np.ones(24), np.full(24, 1.2)], offsets=[1, -1])
    grid = sp.csr_array(sp.kronsum(walk, walk))
    sp.save_npz("grid.npz", grid)

    found = results(line, grid)
    for name, result in found.items():
        result.save(f"{name}.json")
        with suppress(sn.InputError):  # it has no arrays
            result.save(f"{name}.npz")
    tables = {name: repr(result) for name, result in found.items()}
    Path("printed.txt").write_text(json.dumps(tables, indent=0))

    often = {"checkpoint_every": 0, "method": "multilevel"}
    stopped(9, lambda: sn.stationary(line, checkpoint="model-checkpoint", **often))
    stopped(6, lambda: sn.stationary(grid, checkpoint="matrix-checkpoint", **often))
    loads = {"load": [1, 2, 3]}
    stopped(2, lambda: sn.sweep(line, loads, checkpoint="sweep-checkpoint", checkpoint_every=0))


if __name__ == "__main__":
    main()
