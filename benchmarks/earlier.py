"""Runs code under an earlier commit of the package, in a new process, on one thread."""

from __future__ import annotations

import functools
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from common import ROOT

SCRATCH = tempfile.TemporaryDirectory()
LAST_RELEASE = "7a17fb0"


@functools.cache
def installed(commit: str) -> Path:
    """Return a folder that holds the package as it was."""
    command = ["git", "-C", ROOT, "archive", commit, "panel_trop"]
    archive = subprocess.run(command, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(target := Path(SCRATCH.name, commit), filter="data")
    return target


def python(package: Path, code: str, *arguments: str, **more: str) -> str:
    """Return what the code printed; nothing if its limit of time ended it."""
    threads = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
    environment = os.environ | threads | {"PYTHONPATH": str(package), **more}
    command = [sys.executable, "-c", code, *arguments]
    done = subprocess.run(
        command, capture_output=True, text=True, env=environment, cwd=SCRATCH.name
    )
    if done.returncode > 0:
        raise RuntimeError(done.stderr)
    return done.stdout
