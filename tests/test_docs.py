"""The manual's examples are run, and its reference is held against the code."""

import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from helpers import ROOT

from qmc_dolfinx.cli.arguments import parse
from qmc_dolfinx.cli.study_file import KEYS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, languages):
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def command_of(line):
    """Returns the arguments of our own command, which gives the same digits on one rank."""
    own = re.sub(r"^mpirun -n \d+ ", "", line).replace("make run", "qmc-dolfinx run")
    return shlex.split(own)[1:] if own.startswith("qmc-dolfinx ") else None


def is_printed(line, printed):
    """Every digit must agree, but for the mesh check's figure at the end of a row.

    Its adapted meshes break ties by rounding, so they differ a little between processors.
    """
    words = " ".join(line.split())
    start, _, last = words.rpartition(" ")
    if words in printed or "sampling only" not in start:
        return words in printed
    found = re.search(re.escape(start) + r" ([-+.e\d]+)", printed)
    return bool(found) and float(found[1]) == pytest.approx(float(last), rel=0.2)


@pytest.mark.mesh_check
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python|console")], ids=lambda p: p.name
)
def test_a_pages_examples_run_in_order_and_print_what_it_shows(page, cli, tmp_path):
    shutil.copytree(ROOT / "demos", tmp_path, dirs_exist_ok=True)
    names = {}
    for language, text in blocks(page, "python|console|toml"):
        if language == "python":
            exec(text, names)
        elif language == "toml":
            Path(re.search(r"Save this as `(.*?)`", page.read_text())[1]).write_text(text)
        else:
            for command, *shown in map(str.splitlines, re.split(r"^\$ ", text, flags=re.M)[1:]):
                if (arguments := command_of(command)) is None:
                    subprocess.run(command, shell=True, check=True)
                    continue
                outcome = cli(*arguments)
                assert outcome.status == 0, outcome.err
                # A page may wrap lines, and leave some out.
                printed = " ".join(outcome.out.split())
                assert not [line for line in shown if not is_printed(line, printed)]


@pytest.mark.parametrize(
    ("status", "restarts", "requeued"),
    [(0, 0, False), (1, 0, False), (3, 0, True), (137, 0, True), (143, 1, True), (3, 20, False)],
)
def test_the_slurm_script_requeues_a_job_that_stopped_early(tmp_path, status, restarts, requeued):
    ((_, script),) = blocks(ROOT / "docs" / "clusters.md", "bash")
    parse(["run", *re.search(r"qmc_dolfinx\.run (.*)", script)[1].split()])
    for name, body in (("srun", f"exit {status}"), ("scontrol", 'echo "$@"')):
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    env = {
        "PATH": f"{tmp_path}:{os.environ['PATH']}",
        "SLURM_JOB_ID": "7",
        "SLURM_RESTART_COUNT": str(restarts),
    }
    job = subprocess.run(["bash", "-c", script], env=env, capture_output=True, text=True)
    assert (job.returncode, job.stdout) == (status, "requeue 7\n" * requeued)


def test_the_reference_names_every_key_and_flag():
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert all(f"`{key}`" in reference for keys in KEYS.values() for key in keys)
    for command in (
        ["run"],
        ["init"],
        ["check"],
        ["solve", "--parameters", "y"],
        ["lattice"],
        ["paper"],
        ["report", "r"],
    ):
        flags = vars(parse(command)).keys() - {
            "command",
            "study",
            "result",
            "example",
            *KEYS["sampling"],
        }
        assert not [flag for flag in flags if f"--{flag.replace('_', '-')}" not in reference]


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
