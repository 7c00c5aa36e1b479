"""Time panel-trop beside diff-diff and the authors' trop, and against itself.

Every figure is a ratio within this run. Peers get one thread, and so do we, except in "scale".
"""

from __future__ import annotations

import os

for variable in ("OMP", "OPENBLAS", "MKL", "RAYON"):
    os.environ[f"{variable}_NUM_THREADS"] = "1"

import argparse
import functools
import importlib.metadata
import math
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import published
from common import main, panel, report
from paper import designs

import panel_trop as pt

SMOKING, CASTLE = "packs ~ treated | state + year", "l_homicide ~ post | state + year"
DRAWN = "y ~ treated | unit + time"
FIXED = {  # case: (file, formula, (λ_time, λ_unit, λ_nn), an independent solver's answer)
    "prop99-mc": ("prop99", SMOKING, (0, 0, 100), -20.326675),
    "prop99-weights": ("prop99", SMOKING, (0.3, 0.05, math.inf), -22.731026),
    "prop99-full": ("prop99", SMOKING, (0.1, 0.02, 20), -22.701769),
    "germany-full": ("germany", "gdp ~ treated | country + year", (0.2, 0.0002, 500), -558.74322),
    "castle-staggered": ("castle", CASTLE, (0.2, 1, 0.5), 0.068736355),
}


def timed(*calls: Callable[[], object], rounds: int = 5) -> list[float]:
    """Return each call's median time. The calls take turns, so that they share any slow spell."""
    seconds: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds):
        for call, record in zip(calls, seconds, strict=True):
            start, n = time.perf_counter(), 0
            while not n or time.perf_counter() - start < 0.2:
                call()
                n += 1
            record.append((time.perf_counter() - start) / n)
    return [statistics.median(record) for record in seconds]


def fit(formula: str, data, lambdas: tuple[float, float, float], **options):
    names = dict(zip(("lambda_time", "lambda_unit", "lambda_nn"), lambdas, strict=True))
    return pt.trop(formula, data, cov_type="none", n_jobs=1, **names, **options)


def with_mean(rows: list[dict[str, object]], *columns: str) -> list[dict[str, object]]:
    means = {c: round(statistics.geometric_mean(row[c] for row in rows), 1) for c in columns}
    return [*rows, {next(iter(rows[0])): "Geometric mean", **means}]


def fixed_case(case: str, data) -> dict[str, object]:
    from diff_diff import TROP

    _, formula, lambdas, exact = FIXED[case]
    y, _, d, _, unit, _, period = formula.split()
    finite = tuple(min(float(value), 1e10) for value in lambdas)

    def ours() -> float:
        return fit(formula, data, lambdas).att

    def theirs() -> float:
        return TROP()._fit_with_fixed_lambda(data, y, d, unit, period, finite)

    errors = [f"{abs(call() - exact) / data[y].std():.0e}" for call in (ours, theirs)]
    mine, peer = timed(ours, theirs, rounds=3)
    row = {"Case": case, "Ours, ms": f"{1e3 * mine:.1f}", "diff-diff, ms": f"{1e3 * peer:.0f}"}
    return row | {"Ratio": round(peer / mine), "Our error": errors[0], "Its error": errors[1]}


def fixed(arguments: argparse.Namespace) -> None:
    import diff_diff

    rows = [fixed_case(c, d) for c in FIXED if (d := panel(FIXED[c][0])) is not None]
    peer = f"diff-diff {diff_diff.__version__}, Rust back end: {diff_diff.HAS_RUST_BACKEND}."
    report("fixed", with_mean(rows, "Ratio"), f"Errors are in standard deviations. {peer}")


def exact_pooled(y: np.ndarray, w: np.ndarray, result) -> float:
    """Solve the same weighted problem with CVXPY, far past its default accuracy."""
    import cvxpy as cp

    unit, period = result.cell_effects.index[0]
    across, along = result.weights(unit, period)
    root = np.sqrt(np.outer(across, along) * ~w)
    low, alpha, beta = cp.Variable(y.shape), cp.Variable((len(y), 1)), cp.Variable((1, y.shape[1]))
    fitted = low + alpha @ np.ones((1, y.shape[1])) + np.ones((len(y), 1)) @ beta
    loss = cp.sum_squares(cp.multiply(root, y - fitted)) + result.lambdas.nn * cp.normNuc(low)
    cp.Problem(cp.Minimize(loss)).solve(cp.SCS, eps=1e-9, max_iters=20_000)
    return float((y - fitted.value)[w].mean())


def pooled_case(name: str, design) -> dict[str, object]:
    from trop import TROP_TWFE_average

    (unit, period, nn), data = published.TABLE_2[name][0], design.draw(1)
    y, w = (data.pivot(index="unit", columns="time", values=v).to_numpy() for v in ("y", "treated"))

    def ours():
        return fit(DRAWN, data, (period, unit, nn), method="pooled")

    def theirs() -> float:
        return TROP_TWFE_average(y, w, np.flatnonzero(w.any(axis=1)), unit, period, nn, 10)

    exact = exact_pooled(y, w > 0, ours())
    model = pt.TROP.from_formula(DRAWN, data, method="pooled")
    lambdas = {"lambda_time": period, "lambda_unit": unit, "lambda_nn": nn}
    mine, ready, peer = timed(
        ours, lambda: model.fit(cov_type="none", n_jobs=1, **lambdas), theirs, rounds=3
    )
    row = {"Design": name, "Ours, ms": f"{1e3 * mine:.1f}", "trop, ms": f"{1e3 * peer:.0f}"}
    errors = {
        "Our error": f"{abs(ours().att - exact):.0e}",
        "Its error": f"{abs(theirs() - exact):.0e}",
    }
    return row | {"Ratio": round(peer / mine), "Ratio, `fit` alone": round(peer / ready)} | errors


def pooled(arguments: argparse.Namespace) -> None:
    rows = [pooled_case(*pair) for pair in designs(["Smoking", "CPS log wage", "Penn"])]
    report(
        "pooled",
        with_mean(rows, "Ratio", "Ratio, `fit` alone"),
        f"trop {importlib.metadata.version('trop')}.",
    )


def svd_case(name: str, design) -> dict[str, object]:
    (unit, period, nn), data = published.TABLE_2[name][0], design.draw(1)
    y = data.pivot(index="unit", columns="time", values="y").to_numpy()
    whole, one = timed(
        lambda: fit(DRAWN, data, (period, unit, nn)), lambda: np.linalg.svd(y, full_matrices=False)
    )
    solves = data["treated"].sum() if unit else 10  # with no unit weights, a period is one solve
    row = {"Design": name, "Solves": solves, "Each, µs": round(1e6 * whole / solves)}
    return row | {"SVD, µs": round(1e6 * one), "SVDs": round(whole / solves / one, 2)}


def svds(arguments: argparse.Namespace) -> None:
    rows = [svd_case(*pair) for pair in designs(["Smoking", "CPS log wage", "Penn", "Germany"])]
    report(
        "svds", with_mean(rows, "SVDs"), "The whole call's time, divided by its distinct solves."
    )


def python(code: str) -> tuple[float, str]:
    """Run code in a new process, and return the seconds that it took and all that it printed."""
    start, command = time.perf_counter(), [sys.executable, "-c", code]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - start, done.stdout + done.stderr


GENERATED = """
import resource, time, numpy as np, panel_trop as pt
rng, (n, size, treated, post) = np.random.default_rng(0), {shape}
y = rng.normal(size=(n, 2)) @ rng.normal(size=(2, size)).cumsum(axis=1) + rng.normal(size=(n, size))
w = (np.arange(n) < treated)[:, None] & (np.arange(size) >= size - post)
{warm_up}
start = time.perf_counter()
result = pt.{call}
seconds = time.perf_counter() - start
print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, {more})
"""
TALL = ((3_000, 8, 300, 3), (30_000, 8, 3_000, 3))  # units, periods, and how many are treated


def generated(shape: tuple[int, ...], call: str, warm_up: str = "", more: str = "") -> list[str]:
    """Return the seconds and the peak megabytes of a call in a new process, and then `more`."""
    return python(GENERATED.format(shape=shape, call=call, warm_up=warm_up, more=more))[1].split()


def scale(arguments: argparse.Namespace) -> None:
    rows, first = [], None
    call = 'TROP(pt.Panel.from_arrays(y, w), method="pooled").fit()'
    warm_up = 'pt.TROP(pt.Panel.from_arrays(y[::50], w[::50])).fit(cov_type="none")'
    for shape in TALL:
        seconds, memory, nn = map(float, generated(shape, call, warm_up, "result.lambdas.nn")[:3])
        first = first or seconds
        row = {
            "Panel": "{:,} × {}".format(*shape),
            "Seconds": f"{seconds:.1f}",
            "Ratio": f"{seconds / first:.1f}",
        }
        rows.append(row | {"Peak memory, MB": round(memory), "λ_nn": f"{nn:.3g}"})
    if (data := panel("naturalization")) is not None:
        start = time.perf_counter()
        pt.trop("nat_rate_ord ~ indirect | bfs + year", data, method="pooled")
        rows.append({"Panel": "naturalization", "Seconds": f"{time.perf_counter() - start:.1f}"})
    report("scale", rows, "Pooled, with tuning and 200 draws, on all cores.")


def adaptive(arguments: argparse.Namespace) -> None:
    rows, call = [], "adaptive(pt.Panel.from_arrays(y, w), n_jobs=1)"
    for shape in (*TALL, (50, 730, 1, 10)):
        seconds, memory = map(float, generated(shape, call)[:2])
        row = {"Panel": "{:,} × {}".format(*shape), "Seconds": f"{seconds:.1f}"}
        rows.append(row | {"Peak memory, MB": round(memory)})
    data = pt.datasets.load_prop99()
    calls = [functools.partial(f, SMOKING, data, n_jobs=1) for f in (pt.adaptive, pt.trop)]
    calls[1]()
    own, trop = timed(*calls)
    report("adaptive", rows, f"Proposition 99: {own:.2f} s, against {trop:.2f} s for pt.trop.")


PEER_DEFAULT = """
import resource, time, diff_diff, panel_trop as pt
data = pt.datasets.load_prop99()
start = time.process_time()
resource.setrlimit(resource.RLIMIT_CPU, (int(start) + {limit} + 1,) * 2)
diff_diff.TROP().fit(data, "packs", "treated", "state", "year")
"""
STARTUP = 5  # seconds, ample for the peer's imports


def default(arguments: argparse.Namespace) -> None:
    """Both are timed in processor seconds, so that other work during the long wait is harmless."""
    data, times = pt.datasets.load_prop99(), []
    for _ in range(10):
        start = time.process_time()
        pt.trop(SMOKING, data, n_jobs=1)
        times.append(time.process_time() - start)
    ours = statistics.median(times)
    limit = math.ceil(1.03 * arguments.bound * ours)  # the kernel's limit counts coarsely
    command = [sys.executable, "-c", PEER_DEFAULT.format(limit=limit)]
    before = os.times().children_user
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode > 0:
        raise RuntimeError(done.stderr)
    theirs = os.times().children_user - before - STARTUP
    bound = "more than " if done.returncode else ""
    row = {"Ours, s": f"{ours:.2f}", "diff-diff, s": f"{bound}{theirs:.0f}"}
    report("default", [row | {"Ratio": f"{bound}{theirs / ours:.0f}"}])


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="diff_diff|cvxpy")
    parts = (fixed, pooled, svds, scale, adaptive, default)
    main(__doc__, {part.__name__: part for part in parts}, bound=1000)
