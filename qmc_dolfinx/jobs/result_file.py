"""Reads and writes the HDF5 result file, which is also the checkpoint.

A result and its ledger are turned into one nested dict, which maps directly onto HDF5's groups,
datasets and attributes. docs/result-file.md gives the format, and every older version must open.
"""

import io
import json
import os
from collections.abc import Mapping
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.files import check_readable
from qmc_dolfinx.core.records.mesh_record import Mesh
from qmc_dolfinx.core.revisions import doubts_about
from qmc_dolfinx.results.estimates import BreakthroughCurve, Estimate, Fields, SummandEstimate
from qmc_dolfinx.results.posterior import FieldSpread, Posterior, Prediction, UpdatedParameter
from qmc_dolfinx.results.result import Result
from qmc_dolfinx.results.risk import Arrival, Distribution, Probability, Quantile, Sensitivity
from qmc_dolfinx.uq.sampling.ledger import Ledger, Retention, Series

FORMAT = "qmc_dolfinx result"
# Raise it in any release that stores something new; docs/result-file.md lists the released ones.
# Records are stored under the names of their fields, so those names are part of the format.
FORMAT_VERSION = 4
_GROUPS = ("cell_groups", "facet_groups")
_LISTS: dict[str, Any] = {
    "probabilities": Probability,
    "arrivals": Arrival,
    "quantiles": Quantile,
    "distributions": Distribution,
    "curves": BreakthroughCurve,
    "field_series": Fields,
}
_AS_JSON = (
    "functionals",
    "remarks",
    "cautions",
    "settings",
    "request",
    "versions",
    "not_arrived",
    "mass_balance",
)


def encode(result: Result, ledger: Ledger) -> bytes:
    """Return the whole file's bytes. It is made in memory, as HDF5 cannot survive a full disk."""
    tree = {**vars(result), "output": None}
    tree |= {name: json.dumps(tree[name]) for name in _AS_JSON}
    if result.sensitivity:
        tree["sensitivity"] = vars(result.sensitivity) | {
            "inputs": json.dumps(result.sensitivity.inputs)
        }
    if result.mesh:  # a group's label is the user's text, which cannot name a member
        tree["mesh"] = vars(result.mesh) | {
            kind: [
                {"label": label, "members": rows}
                for label, rows in getattr(result.mesh, kind).items()
            ]
            for kind in _GROUPS
        }
    tree["work"] = {
        "series": [{"key": key, **_pack(series)} for key, series in ledger.series.items()],
        "products": [{"key": key, **product} for key, product in ledger.products.items()],
    }
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", libver=("v110", "v110")) as file:
        _write(file, {"format": FORMAT, "format_version": FORMAT_VERSION, **tree})
    return buffer.getvalue()


def load_result(path: str | os.PathLike[str]) -> Result:
    """Return the result stored in a file, whether its run finished or not.

    This needs neither DOLFINx nor MPI.

    Parameters
    ----------
    path : str or path
        A file that `estimate` or the command line wrote, in this or an earlier release.

    Returns
    -------
    Result

    Examples
    --------
    >>> import tempfile
    >>> from qmc_dolfinx import FunctionModel, estimate
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = estimate(FunctionModel(np.cos, 1), points=31, output=f"{folder}/run.h5")
    ...     load_result(f"{folder}/run.h5").solves
    496
    """
    return read(Path(path))[0]


def read(path: Path, remedy: str = "restore it from a copy") -> tuple[Result, Ledger]:
    """Return a file's result and ledger. If it cannot be read, the error ends with the `remedy`."""
    check_readable(path, "result file", 1 << 40)
    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            if file.attrs.get("format") != FORMAT:
                raise InputError(f"{path} is not a qmc_dolfinx result: {remedy}")
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, newer than this release's "
                    f"{FORMAT_VERSION}: upgrade qmc_dolfinx"
                )
            return _decode(_read(file), path)
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise InputError(
            f"{path} is truncated, damaged or not a result file ({str(error)[:120]}): {remedy}"
        ) from None


def _decode(tree: dict[str, Any], path: Path) -> tuple[Result, Ledger]:
    """Rebuild the result and the ledger from the nested dict, of any format version."""

    def estimates(group: Mapping[str, Any]) -> list[Estimate]:
        return [
            Estimate(**{**item, "terms": [SummandEstimate(**t) for t in _items(item["terms"])]})
            for item in _items(group)
        ]

    if mesh := tree.get("mesh"):
        groups = {kind: {g["label"]: g["members"] for g in _items(mesh[kind])} for kind in _GROUPS}
        mesh = Mesh(**mesh | groups)
    answers: dict[str, Any] = {
        name: [kind(**item) for item in _items(tree.get(name, {}))] for name, kind in _LISTS.items()
    }
    indices = tree.get("sensitivity")
    result = Result(
        **{name: json.loads(tree[name]) for name in _AS_JSON if name in tree},
        estimates=estimates(tree["estimates"]),
        earlier=estimates(tree["earlier"]),
        converged=tree["converged"],
        stop_reason=tree.get("stop_reason"),
        error_budget=tree.get("error_budget"),
        mesh_check=tree.get("mesh_check"),
        fields=Fields(**tree["fields"]) if "fields" in tree else None,
        mesh=mesh,
        **answers,
        sensitivity=indices and Sensitivity(**indices | {"inputs": json.loads(indices["inputs"])}),
        posterior=_posterior(tree["posterior"]) if "posterior" in tree else None,
        output=path,
    )
    ledger = Ledger()
    for item in _items(tree["work"]["series"]):
        key = item.pop("key")
        places = item.pop("early_blocks")
        early = item.pop("early_moments")
        blocks = map(tuple, places.tolist())
        item["keeping"] = Retention(**item.get("keeping", {}))  # version 1 kept nothing
        ledger.series[key] = Series(**item, early=dict(zip(blocks, early, strict=True)))
    for item in _items(tree["work"]["products"]):
        ledger.products[item.pop("key")] = item
    if result.estimates:
        doubts = doubts_about(result, [*ledger.series, *ledger.products], tree["format_version"])
        result.remarks[:0] = doubts
        result.cautions[:0] = doubts
    return result, ledger


def _posterior(tree: dict[str, Any]) -> Posterior:
    parts: dict[str, Any] = {
        "parameters": [UpdatedParameter(**item) for item in _items(tree["parameters"])],
        "observations": [Prediction(**item) for item in _items(tree["observations"])],
        "field": FieldSpread(**tree["field"]) if "field" in tree else None,
    }
    return Posterior(**tree | parts)


def _pack(series: Series) -> dict[str, Any]:
    """Return a series as a dict, with its waiting blocks as two arrays."""
    return {
        **vars(series),
        "early": None,
        "early_blocks": np.array(list(series.early), dtype=np.int64).reshape(-1, 3),
        "early_moments": np.array(list(series.early.values())),
    }


def _items(group: Mapping[str, Any]) -> list[Any]:
    """Return the list that `_write` stored as a group with the members 0, 1, 2 and so on."""
    return [group[str(i)] for i in range(len(group))]


def _write(group: h5py.Group, tree: Mapping[str, Any]) -> None:
    """Write a nested dict: records and lists as groups, arrays as datasets, scalars as
    attributes.
    """
    for name, value in tree.items():
        if isinstance(value, list):
            value = {str(i): item for i, item in enumerate(value)}
        if is_dataclass(value) or isinstance(value, dict):
            _write(group.create_group(name), value if isinstance(value, dict) else vars(value))
        elif isinstance(value, np.ndarray):
            group.create_dataset(name, data=value, fletcher32=value.size > 0, track_times=False)
        elif value is not None:
            group.attrs[name] = value


def _read(group: h5py.Group) -> dict[str, Any]:
    tree = {k: v.item() if isinstance(v, np.generic) else v for k, v in group.attrs.items()}
    for name, item in group.items():
        tree[name] = _read(item) if isinstance(item, h5py.Group) else item[()]
    return tree
