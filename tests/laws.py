"""Laws that every generated study must obey, and that need no exact answer.

Each takes a study from random_studies.py, and yields a sentence for each breach.
"""

from functools import cache

from mpi4py import MPI

import numpy as np
from random_studies import Stated, Statement, drawn

import qmc_dolfinx as qmc

LOOSE, TIGHT = 0.1, 0.03
PLAIN = {"points": 16, "shifts": 8, "comm": MPI.COMM_SELF}


@cache
def model_of(seed, statement=None):
    stated = Stated(drawn(seed), statement)
    return stated, qmc.FiniteElementModel(stated.problem)


def values_of(seed, statement=None):
    """Returns two samples' functionals, in the study's own units."""
    stated, model = model_of(seed, statement)
    y = 0.8 * (np.random.default_rng(seed).random((2, model.dimension)) - 0.5)
    return model(y)[:, : len(model.names)] / stated.units


def differ(seed, first, second):
    # In time, two statements may take other steps, and so agree only to that tolerance.
    tolerance = 3e-3 if drawn(seed).end else 1e-6
    return (np.abs(first - second) > tolerance * (np.abs(first) + 0.05)).any()


def statements_agree(seed):
    statements = {
        "other units": Statement(length=328.0, time=86400.0, u=1e-3),
        "a shifted domain": Statement(origin=(4096.0, -512.0, 16.0)),
        "other words": Statement(is_reworded=True, has_tables=True),
    }
    if drawn(seed).field == "none":  # or else the same y would be another field
        statements["a turned domain"] = Statement(is_turned=True)
    own = values_of(seed)
    for name, statement in statements.items():
        if differ(seed, own, other := values_of(seed, statement)):
            yield f"with {name}, {own.tolist()} becomes {other.tolist()}"


def u_is_linear_in_its_sources(seed):
    is_linear = model_of(seed)[0].is_linear
    first = values_of(seed, Statement(inlet=3.0, inside=0.0))
    second = values_of(seed, Statement(inlet=0.0, inside=-2.0))
    own, summed = values_of(seed)[:, is_linear], (first / 3 - second / 2)[:, is_linear]
    if differ(seed, own, summed):
        yield f"its parts add up to {summed.tolist()}, and not to {own.tolist()}"


@cache
def plain_run(seed):
    return qmc.estimate(model_of(seed)[1], mesh_check=True, **PLAIN)


def mass_balances(seed):
    # Quadrature sees the water of a varying porosity a little differently in the two sums.
    if abs(discrepancy := plain_run(seed).mass_balance.get("discrepancy", 0.0)) > 2e-3:
        yield f"the mass balance is off by {discrepancy:.1e}"


def a_vague_observation_changes_nothing(seed):
    if drawn(seed).end and seed % 4:  # the search takes long in time
        return
    own = plain_run(seed)
    model = model_of(seed, Statement(has_vague_observation=True, has_tables=not drawn(seed).end))[1]
    other = qmc.estimate(model, mesh_check=False, **PLAIN)
    reach = (np.diff(own.interval) + np.diff(other.interval))[:, 0]
    if not other.converged:
        yield f"with a vague observation, {other.stop_reason}"
    elif (np.abs(own.mean - other.mean) > reach + 1e-3 * np.abs(own.mean) + 1e-9).any():
        yield f"a vague observation moves {own.mean} to {other.mean}"


@cache
def claim(seed, share, patience):
    options = {"comm": MPI.COMM_SELF, "time_limit": patience, "engine": drawn(seed).engine}
    return qmc.estimate(model_of(seed)[1], total_rtol=share, total_tol=share / 100, **options)


def claims_hold(seed, patience=20):
    """A claim holds the answer at a tighter one, and so does a plain run that does not warn."""
    loose = claim(seed, LOOSE, patience)
    tight = claim(seed, TIGHT, patience) if loose.converged else loose
    if not tight.converged:
        if "time limit" not in tight.stop_reason and "too rough" not in tight.stop_reason:
            yield f"no claim is made: {tight.stop_reason}"
        return
    # A mean that cancels between samples has a share of their size as its own.
    sizes = np.maximum(np.abs(tight.mean), np.maximum(0.1 * np.sqrt(tight.variance), 0.01))
    if (np.abs(loose.mean - tight.mean) > 1.5 * (LOOSE + TIGHT) * sizes).any():
        yield f"the claim {loose.mean} does not hold {tight.mean}"
    for first, second in zip(_chances(loose), _chances(tight), strict=True):
        if abs(first.probability - second.probability) > 1.5 * (
            first.half_width + second.half_width
        ):
            yield f"the chance {first} does not hold {second}"
    plain = plain_run(seed)
    reach = (0.1 + TIGHT) * sizes + np.diff(plain.interval)[:, 0]
    is_warned = any(remark.startswith("Warning") for remark in plain.remarks)
    if (np.abs(plain.mean - tight.mean) > reach).any() and not is_warned:
        yield f"the plain run gives {plain.mean} for {tight.mean}, without a warning"
    yield from _maximum_principle(seed, tight, 1.5 * TIGHT * sizes)


def _chances(result):
    return [*result.probabilities, *result.arrivals]


def _maximum_principle(seed, result, slack):
    study = drawn(seed)
    # The mean of the highest value that the data give, where nothing else raises u
    highest = np.inf if study.source or study.is_observed or study.has_non_detect else 1.14
    for (kind, time), mean, own in zip(study.functionals, result.mean, slack, strict=False):
        is_value = kind in ("point", "outlet", "highest") and time in (None, "early", "peak")
        if is_value and not -own <= mean <= highest + own:
            yield f"{kind} is {mean}, outside the range of the data"


QUICK_LAWS = [statements_agree, u_is_linear_in_its_sources, mass_balances]
LAWS = [*QUICK_LAWS, a_vague_observation_changes_nothing, claims_hold]


def forget():
    for cached in (model_of, plain_run, claim):
        cached.cache_clear()
