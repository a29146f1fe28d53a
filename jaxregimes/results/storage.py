"""Saved fits: netCDF files of plain arrays and JSON, described in docs/saved-fits.md."""

import dataclasses
import json
import os
import uuid
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxregimes.errors import InputError
from jaxregimes.inference.posterior import Posterior, state_template
from jaxregimes.protocol import Model, pad_series

FORMAT_VERSION = 1
PathLike = str | os.PathLike[str]


def save_fit(
    path: PathLike, model: Model, series: pd.Series, posterior: Posterior, scalars: xr.Dataset
) -> None:
    """Write beside the target and then rename, so that a failure leaves an old file whole."""
    index, index_spec = _encode_index(series.index)
    name = series.name if isinstance(series.name, str | int | None) else str(series.name)
    header = {
        "jaxregimes_format": FORMAT_VERSION,
        "model": json.dumps(_to_spec(model)),
        "settings": json.dumps(posterior.settings),
        "series": json.dumps({"name": name, "index": index_spec}),
        "capacity": pad_series(series.to_numpy(), model.lags).capacity,
        "versions": json.dumps({name: version(name) for name in ("jax", "jaxlib", "numpyro")}),
    }
    groups = {
        "/": xr.Dataset(attrs=header),
        "posterior": scalars,
        "sample_stats": _to_dataset(posterior.statistics, ("chain", "draw")),
        "observed_data": xr.Dataset({"y": ("row", series.to_numpy()), "time": ("row", index)}),
        "state": _to_dataset(posterior.states, ("chain", "draw")),
        "hyperparameters": _to_dataset(posterior.hyper, ()),
        "step_sizes": _to_dataset(posterior.step_sizes, ("chain",)),
    }
    if posterior.log_evidence is not None:
        groups["evidence"] = xr.Dataset({"log_evidence": ("run", posterior.log_evidence)})
    target = Path(path)
    scratch = target.parent / f".{uuid.uuid4().hex}.partial"
    try:
        scratch.touch()  # its error says more than HDF5's would
        xr.DataTree.from_dict(groups).to_netcdf(scratch, engine="h5netcdf")
        with open(scratch, "rb+") as written:
            os.fsync(written.fileno())
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {error.strerror or error}. Choose a file in a writable folder."
        ) from None
    finally:
        if scratch.exists():
            scratch.unlink()


def load_fit(path: PathLike, classes: Mapping[str, type]) -> tuple[Model, pd.Series, Posterior]:
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as opened:
            tree = opened.load()
        found = int(tree.attrs["jaxregimes_format"])
        if found > FORMAT_VERSION:
            raise InputError(
                f"{path} is in format {found}, newer than this version reads. Upgrade jaxregimes."
            )
        return _restore(tree, classes)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a saved fit, or is damaged or cut short ({type(error).__name__}). "
            "Use a file written by fit.save or by --out."
        ) from error


def _restore(tree: xr.DataTree, classes: Mapping[str, type]) -> tuple[Model, pd.Series, Posterior]:
    model = _from_spec(json.loads(tree.attrs["model"]), classes)
    about, observed = json.loads(tree.attrs["series"]), tree["observed_data"].to_dataset()
    index = _decode_index(observed["time"].to_numpy(), about["index"])
    series = pd.Series(observed["y"].to_numpy(), index, name=about["name"])
    hyper = _from_dataset(tree["hyperparameters"], model.hyperparameters())
    data = pad_series(series.to_numpy(), model.lags, int(tree.attrs["capacity"]))
    states = _from_dataset(tree["state"], state_template(model, data, hyper))
    step_sizes, statistics = (
        {str(name): values.to_numpy() for name, values in tree[group].data_vars.items()}
        for group in ("step_sizes", "sample_stats")
    )
    settings = json.loads(tree.attrs["settings"])
    evidence = tree["evidence/log_evidence"].to_numpy() if "evidence" in tree.children else None
    return model, series, Posterior(states, hyper, step_sizes, statistics, settings, evidence)


def _leaf_name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _to_dataset(tree: Any, leading: tuple[str, ...]) -> xr.Dataset:
    dataset = xr.Dataset()
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = _leaf_name(path)
        own = tuple(f"{name}_axis{i}" for i in range(np.ndim(leaf) - len(leading)))
        dataset[name] = (leading + own, np.asarray(leaf))
        if own and dataset[name].size:
            dataset[name].encoding = {"zlib": True, "complevel": 1, "fletcher32": True}
    return dataset


def _from_dataset(dataset: xr.DataTree | xr.DataArray, template: Any) -> Any:
    return jax.tree.map_with_path(lambda path, _: dataset[_leaf_name(path)].to_numpy(), template)


def _to_spec(value: Any) -> Any:
    if not dataclasses.is_dataclass(value):
        return value
    options = {f.name: _to_spec(getattr(value, f.name)) for f in dataclasses.fields(value)}
    return {"class": type(value).__name__, "options": options}


def _from_spec(spec: Any, classes: Mapping[str, type]) -> Any:
    if not isinstance(spec, dict):
        return spec
    if spec["class"] not in classes:
        raise InputError(f"This version has no {spec['class']!r}. Upgrade jaxregimes.")
    return classes[spec["class"]](**{k: _from_spec(v, classes) for k, v in spec["options"].items()})


def _encode_index(index: pd.Index) -> tuple[np.ndarray, dict[str, Any]]:
    spec: dict[str, Any] = {"name": None if index.name is None else str(index.name)}
    if isinstance(index, pd.PeriodIndex):
        return index.asi8, spec | {"kind": "period", "frequency": index.freqstr}
    if isinstance(index, pd.DatetimeIndex):
        zone = None if index.tz is None else str(index.tz)
        calendar = {"unit": index.unit, "zone": zone, "frequency": index.freqstr}
        if zone is not None and not _is_zone_name(zone):  # a library's own object: keep its offset
            calendar["zone"] = f"{index[-1]:%z}"
        return index.asi8, spec | {"kind": "datetime"} | calendar
    return np.asarray(index.tolist()), spec | {"kind": "number"}


def _is_zone_name(zone: str) -> bool:
    try:
        pd.Timestamp(0, tz=zone)
    except (KeyError, ValueError):
        return False
    return True


def _decode_index(values: np.ndarray, spec: dict[str, Any]) -> pd.Index:
    if spec["kind"] == "period":
        return pd.PeriodIndex.from_ordinals(values, freq=spec["frequency"], name=spec["name"])
    if spec["kind"] == "number":
        return pd.Index(values, name=spec["name"])
    index = pd.DatetimeIndex(values.astype(f"datetime64[{spec['unit']}]"), name=spec["name"])
    if spec["zone"] is not None:
        index = index.tz_localize("UTC").tz_convert(spec["zone"])
    try:
        return pd.DatetimeIndex(index, freq=spec["frequency"])
    except ValueError:  # a custom calendar, which has no name that rebuilds it
        return index
