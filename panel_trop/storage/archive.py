"""A document of plain data and arrays as the bytes of a netCDF3 file, and back.

SciPy does both directly, so it does not matter which back ends xarray would find.
"""

from __future__ import annotations

import hashlib
import io
import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from panel_trop import exceptions, version
from panel_trop.exceptions import PanelError, PanelTropWarning
from panel_trop.runtime.limits import UNSTORED

Document: TypeAlias = dict[str, Any]
Variables: TypeAlias = dict[str, NDArray[Any]]

FORMAT = 2
_MARK = "panel_trop_format"
_NETCDF3 = (b"CDF\x01", b"CDF\x02")
_NETCDF4 = b"\x89HDF"
_LARGEST = 2**30  # bytes in a variable. SciPy's limit is twice that
_INTEGERS = (np.int8, np.int16, np.int32)


def _narrowed(values: NDArray[Any]) -> NDArray[Any]:
    """Return the numbers, exactly, in the shortest type that netCDF3 has."""
    if values.dtype.kind == "f":
        values = values.astype(float, copy=False)
        whole = np.isfinite(values).all() and (values == values.round()).all()
        if not whole or np.signbit(values[values == 0.0]).any():
            return values
    for kind in _INTEGERS:
        if np.iinfo(kind).min <= int(values.min()) and int(values.max()) <= np.iinfo(kind).max:
            return values.astype(kind)
    if values.dtype.kind == "f":
        return values
    bits = values.astype(np.int64)
    return np.stack([bits >> 32, bits], axis=-1).astype(np.int32)


def _digest(values: NDArray[Any]) -> bytes:
    """Return the SHA-256 of the numbers as a file holds them."""
    stored = np.ascontiguousarray(values, values.dtype.newbyteorder(">"))
    return hashlib.sha256(stored.data).digest()


def _checksum(variables: Mapping[str, NDArray[Any]]) -> str:
    parts = (f"{name}:{v.dtype.str[1:]}:".encode() + _digest(v) for name, v in variables.items())
    return hashlib.sha256(b"".join(sorted(parts))).hexdigest()


class _Packer:
    """Moves a document's arrays to `variables`. Equal ones, as a set has many of, are kept once."""

    def __init__(self) -> None:
        self.variables: Variables = {}
        self._names: dict[tuple[str, bytes], str] = {}

    def _add(self, values: NDArray[Any], name: str) -> str:
        name = self._names.setdefault((values.dtype.char, _digest(values)), name)
        self.variables.setdefault(name, values)
        return name

    def _array(self, values: NDArray[Any], path: str) -> Document:
        if values.dtype.kind not in "biuf":
            raise TypeError(f"{path} is an array of {values.dtype}.")
        stored = _narrowed(np.atleast_1d(values)) if values.size else values  # no empty variable
        count = math.ceil(stored.nbytes / _LARGEST)
        if count > 1:
            parts = np.array_split(stored.ravel(), count)
            names = [self._add(part, f"{path}.{k}") for k, part in enumerate(parts)]
        else:
            names = [self._add(stored, path)] if count else []
        return {"array": names, "dtype": values.dtype.name, "shape": values.shape}

    def plain(self, item: Any, path: str) -> Any:
        """Return what strict JSON can hold."""
        if isinstance(item, dict):
            return {key: self.plain(v, f"{path}.{key}".lstrip(".")) for key, v in item.items()}
        if isinstance(item, list | tuple):
            return [self.plain(value, f"{path}.{k}") for k, value in enumerate(item)]
        if isinstance(item, np.ndarray):
            return self._array(item, path)
        item = item.item() if isinstance(item, np.generic) else item
        return {"float": str(item)} if isinstance(item, float) and not math.isfinite(item) else item


def number_type(name: str) -> np.dtype[Any]:
    """Return a type of numbers or times. A file never chooses one that holds objects."""
    dtype = np.dtype(name)
    if dtype.kind not in "biufmM":
        raise ValueError(f"{name!r} is not a type of number")
    return dtype


def _declared(item: Any, variables: Variables) -> int:
    """Count the numbers in a document's arrays, of which many may share one variable."""
    if isinstance(item, dict) and "array" in item:
        joined = sum(variables[name].size for name in item["array"])
        return max(joined, math.prod(max(size, 1) for size in item["shape"]))
    parts = item.values() if isinstance(item, dict) else item if isinstance(item, list) else ()
    return sum(_declared(part, variables) for part in parts)


def _restored(item: Any, variables: Variables) -> Any:
    if isinstance(item, list):
        return tuple(_restored(value, variables) for value in item)
    if not isinstance(item, dict):
        return item
    if "float" in item:
        return float(item["float"])
    if "array" not in item:
        return {key: _restored(value, variables) for key, value in item.items()}
    parts = [variables[name].ravel() for name in item["array"]]
    values = np.concatenate(parts) if parts else np.empty(0)
    if parts and len(values) == 2 * math.prod(item["shape"]):
        high, low = values.astype(np.int64).reshape(-1, 2).T
        values = high << 32 | low & 0xFFFFFFFF
    return values.astype(number_type(item["dtype"])).reshape(item["shape"])


def pack(document: Document) -> bytes:
    """Return the file that holds a document."""
    from scipy.io import netcdf_file

    packer = _Packer()
    buffer = io.BytesIO()
    text = json.dumps(packer.plain(document, ""), allow_nan=False, separators=(",", ":"))
    variables = {"contents": np.frombuffer(text.encode("ascii"), "S1"), **packer.variables}
    with netcdf_file(buffer, "w", version=2) as file:
        setattr(file, _MARK, np.int32(FORMAT))
        file.panel_trop_version = version.__version__
        file.checksum = _checksum(variables)
        sizes = {(k, size) for v in variables.values() for k, size in enumerate(v.shape)}
        for k, size in sorted(sizes):
            file.createDimension(f"axis{k}_{size}", size)
        for name, values in variables.items():
            axes = [f"axis{k}_{size}" for k, size in enumerate(values.shape)]
            file.createVariable(name, values.dtype, axes)[:] = values
        file.flush()
        content = buffer.getvalue()
        buffer.close()  # or SciPy would write it all again
    return content


def damaged(name: str, sign: str) -> PanelError:
    """Return the error for a saved result that cannot be trusted."""
    return PanelError(f"{name} is cut short or damaged: {sign}. Copy it again, or save it again.")


def _foreign(name: str, content: bytes) -> PanelError:
    hint = ""
    if content.startswith((*_NETCDF3, _NETCDF4)):
        hint = (
            " It is another netCDF file, or only the start of one. What to_xarray() gives is "
            "opened with xarray.load_dataset, and does not hold a whole result."
        )
    elif content.startswith(b"\x80"):
        hint = " It looks like a pickle, which can run code, and is never opened."
    elif len(content) < len(_NETCDF4):
        hint = " It is empty, or cut short."
    return PanelError(f"{name} is not a result that save() wrote.{hint}")


class _ReadOnce(io.BytesIO):
    """Gives no more bytes than it has. A header could place every variable on the same ones."""

    def __init__(self, content: bytes) -> None:
        super().__init__(content)
        self._left = len(content)

    def read(self, size: int | None = -1) -> bytes:
        part = super().read(size)
        self._left -= len(part)
        if self._left < 0:
            raise EOFError("The variables overlap.")
        return part


def content_of(path: Path, name: str) -> bytes:
    """Return a file's bytes. Of one that is not netCDF3, and may be huge, few are read."""
    with path.open("rb") as file:
        start = file.read(len(_NETCDF4))
        if not start.startswith(_NETCDF3):
            raise _foreign(name, start)
        return start + file.read()


def unpack(content: bytes, name: str) -> Document:
    """Return a file's document, in which lists are tuples. `name` is for errors."""
    from scipy.io import netcdf_file

    if _MARK.encode() not in content:
        raise _foreign(name, content)
    try:
        with netcdf_file(_ReadOnce(content), mmap=False) as file:
            number = int(getattr(file, _MARK))
            checksum = getattr(file, "checksum", b"")
            writer = getattr(file, "panel_trop_version", b"").decode(errors="replace")
            variables = {key: variable.data for key, variable in file.variables.items()}
    except Exception as error:  # SciPy raises whatever a bad header leads it to
        raise damaged(name, "it cannot be read as netCDF") from error
    if number > FORMAT:
        raise PanelError(
            f"{name} has format {number}, from panel-trop {writer}. This is panel-trop "
            f"{version.__version__}, which reads formats up to {FORMAT}. Upgrade to open it."
        )
    if number < 1 or checksum != _checksum(variables).encode():
        raise damaged(name, "its contents do not match its checksum")
    plain = json.loads(variables["contents"].tobytes())
    UNSTORED.check(_declared(plain, variables) - len(content), name)
    document: Document = _restored(plain, variables)
    return document


class Entries:
    """Names in a file, each with the attribute that it holds.

    The names are part of the format. When an attribute is renamed, pass ``name="attribute"``.
    """

    def __init__(self, *same: str, **attributes: str) -> None:
        self._attributes = {name: name for name in same} | attributes

    def dump(self, owner: object) -> Document:
        return {name: getattr(owner, attribute) for name, attribute in self._attributes.items()}

    def load(self, stored: Document) -> dict[str, Any]:
        """Return the keywords that make the owner again."""
        return {attribute: stored[name] for name, attribute in self._attributes.items()}


def dump_warnings(notices: Iterable[PanelTropWarning]) -> list[Document]:
    return [{"category": type(notice).__name__, "message": str(notice)} for notice in notices]


def load_warnings(stored: Iterable[Document]) -> tuple[PanelTropWarning, ...]:
    known = {
        name: cls
        for name, cls in vars(exceptions).items()
        if isinstance(cls, type) and issubclass(cls, PanelTropWarning)
    }
    return tuple(known.get(item["category"], PanelTropWarning)(item["message"]) for item in stored)
