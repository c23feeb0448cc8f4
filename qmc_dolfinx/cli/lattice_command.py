"""`lattice`: build the generating vector for a study."""

import logging
from argparse import Namespace
from math import log

from qmc_dolfinx.cli.from_arguments import model_of, read_study
from qmc_dolfinx.cli.json_output import print_json
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.files import check_writable, remarks_on_files, write_atomically
from qmc_dolfinx.core.lattice.cbc import build_embedded_vector, build_vector
from qmc_dolfinx.core.lattice.merit import log_merit
from qmc_dolfinx.core.lattice.sizes import is_power_of_two
from qmc_dolfinx.core.lattice.vector_files import format_vector
from qmc_dolfinx.core.mpi.team import Team, world


def execute(arguments: Namespace) -> int:
    with Team(world()) as team:
        team.on_root(lambda: _build(arguments))
    return 0


def _build(arguments: Namespace) -> None:
    study = read_study(arguments)
    sampling = study.sampling()
    if not sampling.is_lattice or sampling.points is None:
        raise InputError("a vector needs --rule tent or lattice, and --points")
    points = sampling.points[-1]
    embedded = arguments.embedded
    if embedded and not is_power_of_two(points):
        raise InputError(f"an embedded vector needs a power of two as --points, not {points}")
    if arguments.output:
        check_writable(arguments.output)
    model = model_of(study)
    for remark in remarks_on_files():
        logging.getLogger("qmc_dolfinx").warning(remark)
    weights = model.weights(sampling.rule)
    vector = (build_embedded_vector if embedded else build_vector)(points, weights)

    facts = {"log10_merit": log_merit(vector, points, weights) / log(10)}
    if sampling.rule == "lattice" and not model.parameters:
        theory = model.theory()
        bound = theory.log_error_bound(points) / log(10)
        facts |= {"p": theory.p, "lambda": theory.lam, "log10_error_bound": bound}
    summary = ", ".join(f"{name} = {value:.6g}" for name, value in facts.items())
    text = format_vector(vector, points, f"rule {sampling.rule}: {summary}", embedded=embedded)
    if arguments.output:
        write_atomically(arguments.output, text.encode())
        logging.getLogger("qmc_dolfinx").info("Wrote %s: %s.", arguments.output, summary)
    if arguments.json:
        print_json({"points": points, "rule": sampling.rule, "vector": vector, **facts})
    elif not arguments.output:
        print(text, end="", flush=True)
