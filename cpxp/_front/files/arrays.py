"""Files that hold arrays: .npy, .npz, HDF5, Zarr, netCDF and .mat.

They stay on disk where the format allows.
"""

import math
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._tasks.inputs import require_room
from ..._tasks.labels import Labels
from ..extras import optional
from ..frames import from_xarray
from ..stacks import flattened
from ..tables import Reading, Table
from ..tables.reading import choose_columns, quoted
from .opening import damage, one_of


def _table(array: Any, how: Reading, note: str, labels: Labels | None = None, time_axis: int = 0) -> Table:
    shape, labels = tuple(array.shape), labels or Labels()
    if not shape or array.dtype.kind not in "fiub":
        raise ValueError(
            f"The array has shape {shape} and type {array.dtype}. Save real numbers shaped (T, p)."
        )
    axis = how.time_axis if how.time_axis is not None else len(shape) - 1 if how.transpose else time_axis
    if not -len(shape) <= axis < len(shape):
        raise ValueError(f"--time-axis is {axis}, but the array has only {len(shape)} axes.")
    others = tuple(i for i in range(len(shape)) if i != axis % len(shape))
    notes = (note, *labels.notes, *[f"shape {shape}, with time along axis {axis}"] * (len(others) > 1))
    values = flattened(array, axis % len(shape), others)
    labels = replace(labels, notes=notes, grid=tuple(shape[i] for i in others) if len(others) > 1 else None)
    if not (how.columns or how.exclude):
        return Table(values, labels)
    names = [str(j) for j in labels.columns or range(values.shape[1])]
    excluded = set(choose_columns(names, how.exclude, "--exclude"))
    kept = [
        j for j in choose_columns(names, how.columns, "--columns") or range(len(names)) if j not in excluded
    ]
    require_room(8 * values.shape[0] * (max(kept) - min(kept) + 1), "Choosing among these columns")
    chosen = np.asarray(values[:, min(kept) : max(kept) + 1])[:, np.subtract(kept, min(kept))]
    return Table(chosen, Labels(labels.rows, tuple(map(labels.column, kept)), notes))


def _choose(arrays: dict[str, Any], how: Reading) -> str:
    """Among arrays of numbers, a matrix is likelier to be the data than the vectors that go with it."""
    numeric = [
        name
        for name, a in arrays.items()
        if getattr(a.dtype, "kind", "O") in "fiub" and math.prod(a.shape) > 1
    ]
    return one_of(
        list(arrays),
        how.array,
        "--array",
        [n for n in numeric if sum(size > 1 for size in arrays[n].shape) > 1] or numeric,
    )


def npy(source: Path | IO[bytes], how: Reading) -> Table:
    mapped = isinstance(source, Path)
    with damage("numeric .npy"):
        array = np.load(source, mmap_mode="r" if mapped else None, allow_pickle=False)
    return _table(array, how, ".npy" + ", memory-mapped" * mapped)


def npz(archive: zipfile.ZipFile, how: Reading) -> Table:
    name = one_of([name.removesuffix(".npy") for name in archive.namelist()], how.array, "--array")
    require_room(archive.getinfo(f"{name}.npy").file_size, f"Unpacking the array {quoted(name)}")
    with damage("numeric .npz"), archive.open(f"{name}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
    return _table(array, how, f".npz, array {quoted(name)}")


def _labelled(dataset: Any, how: Reading, kind: str) -> Table:
    """From xarray, which applies the file's scales, fill values and calendar."""
    name = _choose(
        {
            str(name): a
            for name, a in dataset.data_vars.items()
            if not str(name).endswith(("_bnds", "_bounds"))
        },
        how,
    )
    array = dataset[name]
    _, labels, axis = from_xarray(array, how.time_axis, load=False)
    labels = labels if array.ndim <= 2 else replace(labels, columns=None)
    if labels.notes:  # the times were the wrong way round
        array = array.isel({array.dims[axis or 0]: slice(None, None, -1)})
    return _table(array.variable, how, f"{kind}, array {quoted(name)}", labels, axis or 0)


def netcdf(source: Path | IO[bytes], how: Reading, engine: str) -> Table:
    xarray = optional("xarray", "netcdf", "Reading netCDF")
    optional(engine, "netcdf", "Reading netCDF")
    with damage("netCDF"):
        dataset = xarray.open_dataset(source, engine=engine, cache=False)
    return _labelled(dataset, how, "netCDF")


def hdf5(source: Path | IO[bytes], how: Reading, matlab: bool = False) -> Table:
    h5py, arrays = optional("h5py", "hdf5", "Reading HDF5"), dict[str, Any]()
    with damage("HDF5"):
        file = h5py.File(source, "r")
        file.visititems(
            lambda name, item: arrays.update(
                {name: item} if isinstance(item, h5py.Dataset) and item.shape else {}
            )
        )
    if "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in a.attrs for a in arrays.values()):
        file.close()
        return netcdf(source, how, "h5netcdf")
    name = _choose(arrays, how)
    array = arrays[name]
    # MATLAB stores its axes in the opposite order.
    axis = array.ndim - 1 if matlab and array.shape[-1] > 1 else 0
    return _table(array, how, f"{'.mat' if matlab else 'HDF5'}, array {quoted(name)}", time_axis=axis)


def zarr(path: Path, how: Reading) -> Table:
    library = optional("zarr", "zarr", "Reading Zarr")
    with damage("Zarr"):
        root = library.open(path, mode="r")
        members = {} if isinstance(root, library.Array) else dict(root.members(max_depth=None))
    if isinstance(root, library.Array):
        return _table(root, how, "Zarr")
    arrays = {name: item for name, item in sorted(members.items()) if isinstance(item, library.Array)}
    if arrays and all(
        "_ARRAY_DIMENSIONS" in a.attrs or getattr(a.metadata, "dimension_names", None)
        for a in arrays.values()
    ):
        xarray = optional("xarray", "netcdf", "Reading Zarr with named dimensions")
        with damage("Zarr"):
            dataset = xarray.open_dataset(path, engine="zarr", consolidated=False, cache=False)
        return _labelled(dataset, how, "Zarr")
    name = _choose(arrays, how)
    return _table(arrays[name], how, f"Zarr, array {quoted(name)}")


def mat(file: IO[bytes], how: Reading) -> Table:
    from scipy.io import loadmat, whosmat

    with damage(".mat"):
        found = {
            name: np.broadcast_to(np.array("" if kind in ("char", "cell", "struct") else 0), shape)
            for name, shape, kind in whosmat(file)
        }
    name = _choose(found, how)
    require_room(8 * found[name].size, f"Unpacking the array {quoted(name)}")
    with damage(".mat"):
        array = loadmat(file, variable_names=[name])[name]
    return _table(array, how, f".mat, array {quoted(name)}", time_axis=int(array.shape[0] == 1))
