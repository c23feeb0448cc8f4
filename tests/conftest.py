import json
import logging
import os
import signal
from types import SimpleNamespace

# Tests run side by side, one on each core.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pytest
from hypothesis import settings

from qmc_dolfinx.cli.main import main
from qmc_dolfinx.core.files import remarks_on_files
from qmc_dolfinx.space.solvers.sparse import Solver
from qmc_dolfinx.uq.sampling.options import Sampling

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _mesh_check_only_where_asked(request, monkeypatch):
    """The check takes a second or two, and most tests are about something else."""
    if not request.node.get_closest_marker("mesh_check"):
        monkeypatch.setitem(Sampling.__init__.__kwdefaults__, "mesh_check", False)


@pytest.fixture(autouse=True)
def _no_remarks_on_other_tests_files():
    remarks_on_files()


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        handlers = {s: signal.getsignal(s) for s in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)}
        try:
            status = main(list(map(str, arguments)))
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
            logging.getLogger("qmc_dolfinx").handlers = []
        out, err = capsys.readouterr()
        content = json.loads(out) if "--json" in arguments and out else None
        return SimpleNamespace(status=status, out=out, err=err, json=content)

    return run


@pytest.fixture
def solves(monkeypatch):
    """The linear solves made since it was last cleared."""
    made, solve = [], Solver.solve
    monkeypatch.setattr(Solver, "solve", lambda *arguments: (made.append(1), solve(*arguments))[1])
    return made
