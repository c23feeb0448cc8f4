"""The object that --json prints.

The keys are the names of the records' fields in results/, so those are public.
"""

import json
import math
from typing import Any

import numpy as np

from qmc_dolfinx.results.estimates import Estimate
from qmc_dolfinx.results.result import Result
from qmc_dolfinx.results.risk import Probability, Quantile


def print_json(content: dict[str, Any]) -> None:
    print(json.dumps(_plain(content), allow_nan=False), flush=True)


def result_content(result: Result) -> dict[str, Any]:
    """Return a result under the keys that docs/reference.md promises."""
    content: dict[str, Any] = {
        "functionals": result.functionals,
        "output": str(result.output),
        "converged": result.converged,
        "estimates": list(map(_estimate_content, result.estimates)),
        "remarks": result.remarks,
    }
    if result.rates is not None:
        content |= {"rate": result.rates[:, 0], "rate_interval": result.rates[:, 1:]}
    asked: dict[str, list[Any]] = {
        "probabilities": result.probabilities,
        "quantiles": result.quantiles,
        "arrivals": result.arrivals,
    }
    content |= {key: list(map(_statistic_content, items)) for key, items in asked.items() if items}
    if result.mesh_check is not None:
        content["mesh_check"] = result.mesh_check
    if result.sensitivity:
        content["sensitivity"] = vars(result.sensitivity) | {"covers_mesh_error": False}
    if posterior := result.posterior:
        keys = ["name", "mean", "std", "interval", "prior_mean", "prior_std"]
        if result.mesh_check is not None:
            keys.append("mesh_check")
        content["posterior"] = {key: v for key, v in vars(posterior).items() if key != "field"} | {
            "parameters": [{key: getattr(p, key) for key in keys} for p in posterior.parameters],
            "observations": [
                {key: value for key, value in vars(each).items() if value is not None}
                for each in posterior.observations
            ],
        }
    optional = {
        "stop_reason": result.stop_reason,
        "error_budget": result.error_budget,
        "curves": list(map(vars, result.curves)),
        "not_arrived": result.not_arrived,
        "mass_balance": result.mass_balance,
    }
    return content | {key: value for key, value in optional.items() if value}


def _statistic_content(item: Probability | Quantile) -> dict[str, Any]:
    own = {key: value for key, value in vars(item).items() if key not in ("low", "high")}
    if item.mesh_check is None:
        del own["mesh_check"]
    return own | {"interval": item.interval, "covers_mesh_error": item.covers_mesh_error}


def _estimate_content(estimate: Estimate) -> dict[str, Any]:
    content = {k: v for k, v in vars(estimate).items() if k not in ("terms", "repeat_errors")}
    content["levels"] = [
        {
            "label": term.label,
            "points": term.points,
            "shifts": term.shift_means.shape[1],
            "solves": term.solves,
            "mean": term.mean,
            "standard_error": np.sqrt(term.variance_of_mean),
        }
        for term in estimate.terms
    ]
    return content


def _plain(value: Any) -> Any:
    """Return a value with lists for arrays, and None for the numbers that JSON cannot hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
