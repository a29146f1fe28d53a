"""Saved fits: netCDF files of plain arrays and JSON, described in docs/saved-fits.md."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxregimes.data.dates import future_index
from jaxregimes.data.exog import as_table
from jaxregimes.errors import InputError
from jaxregimes.inference.gaps import sampled_model
from jaxregimes.inference.posterior import Posterior, state_template
from jaxregimes.protocol import Model, pad_series
from jaxregimes.results.calendars import decode_index, encode_index
from jaxregimes.results.files import PathLike, replacing

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 2  # format 1 has two more numbers for a volatility model, which are passed over
_PROGRAM = "program"


class Parts(NamedTuple):
    """The arguments of a `Fit`."""

    model: Model
    series: Any
    posterior: Posterior
    exog: pd.DataFrame | None
    levels: Any
    blanks: pd.Index | None


def save_fit(path: PathLike, parts: Parts, scalars: "xr.Dataset") -> None:
    import xarray as xr

    model, series, posterior, exog, levels, blanks = parts
    index, index_spec = encode_index(series.index)
    name = list(series) if series.ndim == 2 else series.name
    name = name if isinstance(name, str | int | list | None) else str(name)
    spec = _to_spec(model) if model.built_in else {"class": _PROGRAM, "name": repr(model)}
    y = (("row", "column")[: series.ndim], series.to_numpy())
    header = {
        "jaxregimes_format": FORMAT_VERSION,
        "model": json.dumps(spec),
        "settings": json.dumps(posterior.settings),
        "series": json.dumps({"name": name, "index": index_spec}),
        "capacity": posterior.capacity,
        "versions": json.dumps(posterior.versions),
    }
    groups = {
        "/": xr.Dataset(attrs=header),
        "posterior": scalars,
        "sample_stats": _to_dataset(posterior.statistics, ("chain", "draw")),
        "observed_data": xr.Dataset({"y": y, "time": ("row", index)}),
        "state": _to_dataset(posterior.states, ("chain", "draw")),
        "hyperparameters": _to_dataset(posterior.hyper, ()),
        "step_sizes": _to_dataset(posterior.step_sizes, ("chain",)),
    }
    if posterior.log_evidence is not None:
        groups["evidence"] = xr.Dataset({"log_evidence": ("run", posterior.log_evidence)})
    if exog is not None:
        values = {"values": (("row", "column"), exog.to_numpy())}
        groups["exog"] = xr.Dataset(values, attrs={"columns": json.dumps(list(exog))})
    if levels is not None:
        dates, about = encode_index(levels.index)
        given = {"y": (("row", "column")[: levels.ndim], levels.to_numpy()), "time": ("row", dates)}
        groups["levels"] = xr.Dataset(given, attrs={"index": json.dumps(about)})
    if blanks is not None and len(blanks):
        dates, about = encode_index(blanks)
        groups["blanks"] = xr.Dataset({"time": ("row", dates)}, attrs={"index": json.dumps(about)})
    tree = xr.DataTree.from_dict(groups)
    tree.attrs["checksum"] = _checksum(tree)
    with replacing(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf")
    tree.children = {}  # their links back to it would keep the draws alive until a full collection


def load_fit(
    path: PathLike, classes: Mapping[str, type], rebuild_program: Callable[..., Model]
) -> tuple[Parts, "xr.Dataset"]:
    """With the label-free draws as they were saved."""
    import xarray as xr

    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as opened:
            found = int(opened.attrs["jaxregimes_format"])
            if found > FORMAT_VERSION:
                raise InputError(
                    f"{path} is in format {found}, newer than this version reads. Upgrade "
                    "jaxregimes."
                )
            tree = opened.load()
        if "checksum" in tree.attrs and tree.attrs["checksum"] != _checksum(tree):
            raise InputError(
                f"{path} is damaged or has been edited: it does not match its checksum. Use "
                "another copy, or fit the series again."
            )
        return _restore(tree, classes, rebuild_program), tree["posterior"].to_dataset()
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise InputError(
            f"{path} is not a saved fit, or is damaged or cut short ({type(error).__name__}). "
            "Use a file written by fit.save or by --out."
        ) from error


def _restore(
    tree: "xr.DataTree", classes: Mapping[str, type], rebuild_program: Callable[..., Model]
) -> Parts:
    about, observed = json.loads(tree.attrs["series"]), tree["observed_data"].to_dataset()
    index, y = decode_index(observed["time"].to_numpy(), about["index"]), observed["y"].to_numpy()
    series = _labelled(y, index, about["name"])
    exog = None
    if "exog" in tree.children:
        rows = tree["exog/values"].to_numpy()
        dates = (
            index.append(future_index(index, len(rows) - len(y))) if len(rows) > len(y) else index
        )
        exog = pd.DataFrame(rows, dates, json.loads(tree["exog"].attrs["columns"]))
    spec, capacity = json.loads(tree.attrs["model"]), int(tree.attrs["capacity"])
    model = rebuild_program(y, exog) if spec["class"] == _PROGRAM else _from_spec(spec, classes)
    hyper = model.hyperparameters()
    if spec["class"] == _PROGRAM and "prior_values.points" not in tree["hyperparameters"]:
        hyper = hyper._replace(prior_values=None)  # saved before they were kept
    numbers = tree["hyperparameters"].to_dataset()
    newer = getattr(hyper, "_field_defaults", {}).items()  # than the file may be
    hyper = _from_dataset(numbers.assign({k: v for k, v in newer if k not in numbers}), hyper)
    data = pad_series(y, model.lags, capacity, as_table(exog, model.exog_names, len(y)))
    template = state_template(sampled_model(model, data), data, hyper)
    shapes = {_leaf_name(path): leaf.shape for path, leaf in jax.tree.leaves_with_path(template)}
    saved = {name: leaf.shape[2:] for name, leaf in tree["state"].data_vars.items()}
    # Exact draws have fewer slots.
    if model.solver is None and any(saved.get(name) != shape for name, shape in shapes.items()):
        raise InputError("The saved draws do not match the model. Use the program that was fitted.")
    states = _from_dataset(tree["state"], template)
    step_sizes, statistics = (
        {str(name): values.to_numpy() for name, values in tree[group].data_vars.items()}
        for group in ("step_sizes", "sample_stats")
    )
    chains = len(jax.tree.leaves(states)[0])  # the moves may have changed since it was saved
    step_sizes = {move: step_sizes.get(move, np.ones(chains)) for move in model.target_acceptance}
    settings, versions = (json.loads(tree.attrs[name]) for name in ("settings", "versions"))
    evidence = tree["evidence/log_evidence"].to_numpy() if "evidence" in tree.children else None
    posterior = Posterior(
        states, hyper, step_sizes, statistics, settings, evidence, capacity, versions
    )
    levels = blanks = None
    if "levels" in tree.children:
        levels = _labelled(tree["levels/y"].to_numpy(), _dates(tree, "levels"), about["name"])
    if "blanks" in tree.children:
        blanks = _dates(tree, "blanks")
    return Parts(model, series, posterior, exog, levels, blanks)


def _dates(tree: "xr.DataTree", group: str) -> pd.Index:
    return decode_index(tree[f"{group}/time"].to_numpy(), json.loads(tree[group].attrs["index"]))


def _labelled(values: np.ndarray, index: pd.Index, name: Any) -> Any:
    return (
        pd.DataFrame(values, index, name)
        if values.ndim == 2
        else pd.Series(values, index, name=name)
    )


def _leaf_name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _to_dataset(tree: Any, leading: tuple[str, ...]) -> "xr.Dataset":
    import xarray as xr

    dataset = xr.Dataset()
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = _leaf_name(path)
        own = tuple(f"{name}_axis{i}" for i in range(np.ndim(leaf) - len(leading)))
        dataset[name] = (leading + own, np.asarray(leaf))
        if own and dataset[name].size:
            dataset[name].encoding = {"zlib": True, "complevel": 1, "fletcher32": True}
    return dataset


def _from_dataset(dataset: "xr.DataTree | xr.DataArray | xr.Dataset", template: Any) -> Any:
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
    if unknown := spec["options"].keys() - {
        f.name for f in dataclasses.fields(classes[spec["class"]])
    }:
        raise InputError(f"This version has no option {unknown.pop()!r}. Upgrade jaxregimes.")
    return classes[spec["class"]](**{k: _from_spec(v, classes) for k, v in spec["options"].items()})


def _checksum(tree: "xr.DataTree") -> str:
    """Of all that a fit is rebuilt from. HDF5 checks only its own records and packed arrays."""
    digest = hashlib.sha256()
    for node in sorted(tree.subtree, key=lambda node: node.path):
        attributes = sorted((k, str(v)) for k, v in node.attrs.items() if k != "checksum")
        digest.update(json.dumps([node.path, attributes]).encode())
        for name, variable in sorted(node.data_vars.items()):
            digest.update(json.dumps([name, variable.shape]).encode())
            for row in np.atleast_2d(variable.to_numpy()):  # a copy of one chain at a time
                values = np.where(row != row, np.nan, row) if row.dtype.kind == "f" else row
                digest.update(values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes())
    return digest.hexdigest()
