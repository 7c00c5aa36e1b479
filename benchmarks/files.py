"""Does a saved result give the same answers in a new process, and what does saving cost?"""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from common import ROOT, STUDIES, main, panel, report

import panel_trop as pt

sys.path.insert(0, str(ROOT))
from tests.storage import cases
from tests.storage.answers import KEPT, QUESTIONS, answers, answers_elsewhere, differing

TOLERANCE = 1e-9


def crossed(given: argparse.Namespace) -> None:
    """Options at random. Each is saved before any check has run, and every third saved again."""
    expected, names, counts = {}, {}, Counter[tuple[str, str]]()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(given.first, given.first + given.runs):
            case, path = cases.drawn(seed), Path(folder, f"{seed}.nc")
            try:
                result = cases.fit(**case)
            except ValueError as error:
                if not isinstance(error, pt.PanelError):
                    print(f"Seed {seed} cannot be fitted: {error!r}, with {case}")
                counts[case["estimator"], "Refused by the fit"] += 1
                continue
            result.save(path, keep=KEPT)
            if seed % 3 == 0:
                pt.load(path).save(path)
            expected[path], names[path] = answers(result, QUESTIONS), case["estimator"]
        for path, found in answers_elsewhere(dict.fromkeys(expected, QUESTIONS)).items():
            counts[names[path], "Saved"] += 1
            counts[names[path], "Same to the last bit"] += not differing(expected[path], found)
            wrong = differing(expected[path], found, TOLERANCE)
            counts[names[path], f"Same within {TOLERANCE:g}"] += not wrong
            if wrong:
                print(f"Seed {path.stem} differs in {wrong}: {cases.drawn(int(path.stem))}")
    columns = dict.fromkeys(column for _, column in counts)
    rows = [{"Estimator": e} | {c: counts[e, c] for c in columns} for e in cases.ESTIMATORS]
    report("files_crossed", rows, f"Each result is asked {len(QUESTIONS)} questions.")


def costs(_: argparse.Namespace) -> None:
    """Default fits of real panels, in seconds of processor time."""
    rows: list[dict[str, object]] = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fit.nc")
        for name in ("prop99", "castle", "market_test", "teen_jobs"):
            data = panel(name)
            for estimator in (pt.trop, pt.adaptive, pt.did) if data is not None else ():
                times = [time.process_time()]
                result = estimator(STUDIES[name], data, n_jobs=1)
                times.append(time.process_time())
                result.save(path)
                times.append(time.process_time())
                loaded = pt.load(path)
                times.append(time.process_time())
                assert str(loaded) == str(result)
                steps = zip(("Fit", "Save", "Load"), times, times[1:], strict=False)
                rows.append(
                    {"Panel": name, "Estimator": estimator.__name__}
                    | {step: f"{end - start:.2f}" for step, start, end in steps}
                    | {"kB": round(path.stat().st_size / 1000)}
                )
    report("files_costs", rows)


if __name__ == "__main__":
    main(__doc__, {"crossed": crossed, "costs": costs}, runs=140, first=0)
