"""Runs code under an earlier commit of the package, in a new process, on one thread."""

from __future__ import annotations

import functools
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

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


def _surroundings(package: Path, **more: str) -> dict[str, Any]:
    threads = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
    environment = os.environ | threads | {"PYTHONPATH": str(package), **more}
    return {"text": True, "env": environment, "cwd": SCRATCH.name}


@contextmanager
def conversation(package: Path, code: str) -> Iterator[Callable[[str], str]]:
    """Yield a function that sends the code one line, and returns the line that it answers."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes, **_surroundings(package)) as child:

        def ask(line: str) -> str:
            print(line, file=child.stdin, flush=True)
            return child.stdout.readline()

        yield ask


def python(package: Path, code: str, *arguments: str, **more: str) -> str:
    """Return what the code printed; nothing if its limit of time ended it."""
    command = [sys.executable, "-c", code, *arguments]
    done = subprocess.run(command, capture_output=True, **_surroundings(package, **more))
    if done.returncode > 0:
        raise RuntimeError(done.stderr)
    return done.stdout
