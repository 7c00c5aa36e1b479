"""Writing is all or nothing, and reading refuses what it cannot trust."""

import os
import pickle
import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import panel_trop as pt
from panel_trop.runtime import atomic
from panel_trop.storage import archive
from tests.storage.cases import fit, frame


@pytest.fixture(scope="module")
def result():
    return fit()


@pytest.fixture(scope="module")
def other():
    return fit(design="one")


@pytest.fixture
def path(result, tmp_path):
    result.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_an_interrupted_write_leaves_the_old_file_alone(path, other, monkeypatch, step, error):
    def fail(*arguments):
        raise error

    old = path.read_bytes()
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(type(error)):
        other.save(path)
    assert path.read_bytes() == old and list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_so_does_a_process_that_is_killed_while_it_writes(path):
    code = (
        "import os, pathlib, runpy, signal, sys\n"
        "os.fsync = lambda file: os.kill(os.getpid(), signal.SIGKILL)\n"
        "runpy.run_path(sys.argv[1])['replace_file'](pathlib.Path(sys.argv[2]), b'new')"
    )
    old, done = (
        path.read_bytes(),
        subprocess.run([sys.executable, "-c", code, atomic.__file__, path]),
    )
    assert done.returncode == -signal.SIGKILL
    assert path.read_bytes() == old


def test_a_link_and_the_permissions_outlast_a_new_save(path, other):
    link = path.with_name("latest.nc")
    link.symlink_to(path)
    path.chmod(0o600)
    other.save(str(link))
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert pt.load(path).att == other.att


def test_a_place_that_cannot_be_used_is_named(result, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no such folder.*absent"):
        result.save(tmp_path / "absent" / "fit.nc")
    with pytest.raises(IsADirectoryError):
        result.save(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"absent\.nc"):
        pt.load(tmp_path / "absent.nc")
    with pytest.raises(pt.PanelError, match="path must name a file"):
        result.save(None)


def test_a_file_that_is_cut_anywhere_says_so(path):
    content = path.read_bytes()
    for size in [0, 3, 4, 20, 40, *np.linspace(100, len(content) - 4, 30).astype(int)]:
        path.write_bytes(content[:size])
        with pytest.raises(pt.PanelError, match=r"fit\.nc.*(cut short|only the start)"):
            pt.load(path)


def test_a_changed_bit_is_refused_or_changes_nothing(path):
    content, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    whole = archive.pack(archive.unpack(content, "file"))
    for place in [*rng.integers(2000, size=60), *rng.integers(len(content), size=60)]:
        changed = bytearray(content)
        changed[place] ^= 1 << rng.integers(8)
        try:
            assert archive.pack(archive.unpack(bytes(changed), "file")) == whole  # it was padding
        except pt.PanelError:
            refused += 1
    assert refused > 90


def test_foreign_files(result, path):
    for engine in ("scipy", "netcdf4"):
        result.to_xarray().to_netcdf(path, engine=engine)
        with pytest.raises(pt.PanelError, match=r"not a result that save.*to_xarray"):
            pt.load(path)
    for content, sign in [(pickle.dumps(result), "pickle"), (b"unit,time\n1,2\n", "not a result")]:
        path.write_bytes(content)
        with pytest.raises(pt.PanelError, match=sign):
            pt.load(path)


def test_a_later_format_asks_for_an_upgrade(result, path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(archive, "FORMAT", archive.FORMAT + 1)
        later.setattr("panel_trop.version.__version__", "9.1")
        result.save(path)
    with pytest.raises(pt.PanelError, match=r"has format \d+, from panel-trop 9\.1.*Upgrade"):
        pt.load(path)


def test_a_file_that_lacks_a_part_is_damaged(path):
    document = archive.unpack(path.read_bytes(), "file")
    del document["result"]["estimate"]
    path.write_bytes(archive.pack(document))
    with pytest.raises(pt.PanelError, match=r"damaged.*estimate"):
        pt.load(path)


def test_loading_evaluates_no_term_of_the_formula(path):
    calls = []

    def doubled(values):
        calls.append(1)
        return 2.0 * values

    result = pt.did("y ~ treated + doubled(x) | unit + time", frame(), reps=4, n_jobs=1)
    result.save(path)
    assert calls
    calls.clear()
    loaded = pt.load(path)
    assert loaded.backdate(1).params.equals(result.backdate(1).params) and not calls
    assert "doubled(x)" in loaded.params


def test_the_file_names_nothing_private(path):
    assert b"panel_trop." not in path.read_bytes() and b"Tunable" not in path.read_bytes()


@pytest.mark.parametrize("engine", ["scipy", "netcdf4"])
def test_other_readers_open_it(result, path, engine):
    dataset = xr.load_dataset(path, engine=engine)
    assert dataset.attrs["panel_trop_format"] == archive.FORMAT
    np.testing.assert_array_equal(dataset["result.panel.outcome"], result.panel.dataset["y"])


@pytest.mark.parametrize("largest", [2**30, 24])
def test_arrays_come_back_to_the_bit(largest, monkeypatch):
    monkeypatch.setattr(archive, "_LARGEST", largest)
    rng, arrays = np.random.default_rng(0), [np.empty((0, 3)), np.array(2.5), np.array([0.0, -0.0])]
    for kind in ("bool", "int8", "uint8", "int32", "uint32", "int64", "uint64", "float32", "float"):
        noise = np.frombuffer(rng.bytes(96), np.uint8) % (2 if kind == "bool" else 255)
        arrays += [noise.view(kind).reshape(3, -1).T, np.arange(3).astype(kind)]
    arrays += [np.array([2.0**31, -1e300]), np.array([np.nan, np.inf]), np.array([-(2**63)])]
    found = archive.unpack(archive.pack({"arrays": arrays}), "file")["arrays"]
    for array, again in zip(arrays, found, strict=True):
        assert (again.dtype, again.shape) == (array.dtype, array.shape)
        assert again.tobytes() == array.tobytes()
