"""The variables in MAT, NPZ, NPY and HDF5 files, as arrays by their dotted names."""

import math
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchbci.data.limits import MOST_VALUES
from torchbci.data.readers.matlab import check_hdf5, load_mat
from torchbci.errors import InputError

Arrays = dict[str, np.ndarray]

_SHORTEST_TRIAL = 16


def _padded(parts: Any) -> np.ndarray:
    """Trials of unequal length, or their time axes, as one array that NaN fills up.

    Anything else gives an array of objects.
    """
    try:
        arrays = [np.asarray(part, float) for part in parts]
        sizes = np.array([array.shape for array in arrays])
    except (TypeError, ValueError):
        return np.empty(0, object)
    shape = sizes.max(0)
    is_trials = len(shape) in (1, 2) and (sizes.min(0) < shape).sum() == 1
    lengths = sizes[:, shape.argmax()]
    is_long = lengths.min() >= _SHORTEST_TRIAL and lengths.max() <= 4 * lengths.mean()
    if not (is_trials and is_long and np.ptp(lengths)):
        return np.empty(0, object)
    padded = np.full((len(arrays), *shape), np.nan)
    for place, array in zip(padded, arrays, strict=True):
        place[tuple(map(slice, array.shape))] = array
    return padded


def flattened(content: Mapping[str, Any], prefix: str = "") -> Arrays:
    """The arrays of numbers or text at any depth. Only those with three axes keep axes of one."""
    arrays: Arrays = {}
    for key, value in content.items():
        if isinstance(value, Mapping):
            arrays |= flattened(value, f"{prefix}{key}.")
            continue
        try:
            array = np.asarray(value)
        except ValueError:
            array = _padded(value)
        if array.dtype.kind in "biufSU":
            arrays[prefix + key] = array if array.ndim == 3 else array.squeeze()
    return arrays


def last_name(key: str) -> str:
    """A variable's own name in lower case, without the structs around it."""
    return key.rpartition(".")[2].lower()


def named(arrays: Arrays, pattern: re.Pattern[str] | str) -> list[str]:
    """The keys whose own name matches."""
    return [key for key in arrays if re.fullmatch(pattern, last_name(key))]


def shapes(arrays: Arrays) -> str:
    """What a file holds, for a message."""
    listed = [f"{key[:40]} {array.shape}" for key, array in list(arrays.items())[:20]]
    return ", ".join(listed) or "nothing"


def _check_npy(file: IO[bytes], name: str, size: int) -> None:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds Python objects, and loading those could run code. Save it "
            "as a plain array, as with numpy.array(names, dtype=str)."
        )
    if math.prod(shape) * max(dtype.itemsize, 1) > size:
        raise InputError(f"It is truncated: {name} claims the shape {shape}.")
    if math.prod(shape) > MOST_VALUES:
        raise InputError(f"{name} has the shape {shape}; the limit is {MOST_VALUES:,} values.")


def _load_npz(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            with archive.open(member) as file:
                _check_npy(file, member.filename, member.file_size)
    with np.load(path, allow_pickle=False) as content:
        return dict(content)


def _load_npy(path: Path) -> Any:
    with path.open("rb") as file:
        _check_npy(file, path.name, path.stat().st_size)
    return np.load(path, allow_pickle=False)


def _load_hdf5(path: Path) -> dict[str, Any]:
    """Data sets and attributes. What points into other files is passed over."""
    import h5py

    content: dict[str, Any] = {}

    def plain(value: Any) -> Any:
        is_objects = isinstance(value, np.ndarray) and value.dtype.kind == "O"
        return value.tolist() if is_objects else value

    def add(name: str, item: Any) -> None:
        key = name.replace("/", ".")
        content.update({f"{key}.{own}".lstrip("."): plain(v) for own, v in item.attrs.items()})
        if isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual):
            value = item[()]
            fields = item.dtype.names or ()
            content.update({f"{key}.{f}": plain(value[f]) for f in fields} or {key: plain(value)})

    check_hdf5(path)
    with h5py.File(path) as file:
        add("", file)
        file.visititems(add)
    return content


def load_variables(path: Path, name: str = "signal") -> Arrays:
    """A file's arrays. ``name`` is the key for an NPY file's only one."""
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return flattened({name: _load_npy(path)})
    return flattened({".mat": load_mat, ".npz": _load_npz}.get(suffix, _load_hdf5)(path))
