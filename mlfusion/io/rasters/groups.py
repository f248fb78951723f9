"""Open the groups of a NetCDF-4 or HDF5 file, each with the coordinates that it inherits."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import xarray as xr

from mlfusion.core.raster.curvilinear import is_position


def walk(group: Any) -> Iterator[Any]:
    """Give a netCDF4 group, and then all those within it."""
    yield group
    for child in group.groups.values():
        yield from walk(child)


@contextmanager
def open_groups(store: xr.backends.NetCDF4DataStore) -> Iterator[dict[str, xr.Dataset]]:
    """Give the undecoded datasets of a file's root and of its groups with variables, by path."""
    datasets = {"": _undecoded(store)}
    with ExitStack() as stack:
        file = store.ds.filepath() if store.ds.groups else ""
        for path in [
            group.path[1:] for group in walk(store.ds) if group.parent and group.variables
        ]:
            inner = stack.enter_context(xr.backends.NetCDF4DataStore.open(file, group=path))
            above = max((p for p in datasets if path.startswith(f"{p}/")), key=len, default="")
            datasets[path] = _inherit(_undecoded(inner), datasets[above])
        yield datasets


def _undecoded(store: xr.backends.NetCDF4DataStore) -> xr.Dataset:
    return xr.open_dataset(
        store,
        engine=xr.backends.StoreBackendEntrypoint,  # To guess it, xarray would load GDAL.
        mask_and_scale=False,
        decode_times=False,
        decode_timedelta=False,
        concat_characters=False,
        decode_coords=False,
        cache=False,
    )


def _inherit(dataset: xr.Dataset, above: xr.Dataset) -> xr.Dataset:
    """Add the axes, bounds, grid mappings and 2-D positions of the groups above."""
    bounds = {variable.attrs.get("bounds") for variable in above.variables.values()}
    # Plain HDF5 has no dimensions, so they are made up for each group and match only in length.
    own = {size: dim for dim, size in dataset.sizes.items() if _is_made_up(dim)}
    is_clear = len(own) == sum(map(_is_made_up, dataset.sizes))
    same = {d: own[n] for d, n in above.sizes.items() if is_clear and _is_made_up(d) and n in own}
    inherited = {}
    for name, variable in above.variables.items():
        dims = tuple(same.get(dim, dim) for dim in variable.dims)
        fits = all(dataset.sizes.get(d, n) == n for d, n in zip(dims, variable.shape, strict=True))
        places = variable.ndim < 2 or name in bounds or is_position(name, variable)
        if name not in dataset.variables and fits and places and len(set(dims)) == len(dims):
            inherited[name] = variable.to_base_variable().copy(deep=False)
            inherited[name].dims = dims
    result = dataset.assign(inherited).assign_attrs(above.attrs | dataset.attrs)
    for variable in result.variables.values():
        for key in variable.attrs.keys() & {"coordinates", "grid_mapping", "bounds"}:
            paths = str(variable.attrs[key]).split()
            variable.attrs[key] = " ".join(path.rpartition("/")[2] for path in paths)
    return result


def _is_made_up(dim: object) -> bool:
    return str(dim).startswith("phony_dim")


def named_layers(
    groups: Mapping[str, list[tuple[str, xr.DataArray]]],
) -> list[tuple[str, xr.DataArray]]:
    """Name each variable by itself, or with its group if the name occurs more than once.

    The encoding keeps its ``path``, and whether it is ``ancillary``: within a group that has
    gridded variables of its own.
    """
    counts = Counter(name for layers in groups.values() for name, _ in layers)
    named = []
    for group, layers in groups.items():
        is_nested = any(groups[other] and group.startswith(f"{other}/") for other in groups)
        for name, data in layers:
            path = f"{group}/{name}".lstrip("/")
            name = name if counts[name] == 1 else path.replace("/", "_")
            data = data.rename(name)
            data.encoding = data.encoding | {"path": path, "ancillary": is_nested}
            named.append((name, data))
    return named


def is_called(wanted: str, name: str, data: xr.DataArray) -> bool:
    """Whether a layer has this name, or this path among its file's groups."""
    return wanted == name or wanted.lstrip("/") == data.encoding.get("path")
