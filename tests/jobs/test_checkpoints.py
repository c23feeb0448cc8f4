import errno
import json
import os
import signal
import subprocess
import time

import h5py
import numpy as np
import pytest
from helpers import ROOT, SMALL, command, gmsh_text, grid, numbers_of, python, small_model

from qmc_dolfinx import FunctionModel, InputError, RunError, estimate, load_result
from qmc_dolfinx.jobs.job import Job


@pytest.mark.parametrize(
    "options",
    [{"points": 31, "error_budget": True}, {"tol": 1e-5, "engine": "reduced"}, {"total_tol": 0.1}],
)
def test_a_finished_result_is_neither_solved_nor_written_again(tmp_path, solves, options):
    first = estimate(small_model(), output=tmp_path / "r.h5", **options)
    stored = (tmp_path / "r.h5").read_bytes()
    assert solves
    solves.clear()
    again = estimate(small_model(), output=tmp_path / "r.h5", **options)
    assert not solves
    assert numbers_of(again) == numbers_of(first) == numbers_of(load_result(tmp_path / "r.h5"))
    assert (tmp_path / "r.h5").read_bytes() == stored
    meshes = ["r-mesh.msh", "r-mesh.vtu"] * ("total_tol" in options)
    assert sorted(path.name for path in tmp_path.iterdir()) == [*meshes, "r.h5"]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"points": 31, "shifts": 4}, {"points": [31, 61], "shifts": 6, "repeats": 2}),
        ({"tol": 1e-3}, {"tol": 1e-4}),
        ({"total_tol": 0.2}, {"total_tol": 0.03}),
    ],
)
def test_a_larger_request_reuses_all_stored_work(tmp_path, solves, first, second):
    fresh = estimate(small_model(), **second)
    solves.clear()
    estimate(small_model(), output=tmp_path / "r.h5", **first)
    extended = estimate(small_model(), output=tmp_path / "r.h5", **second)
    assert numbers_of(extended) == numbers_of(fresh)
    assert len(solves) == (
        sum(e.solves for e in fresh.estimates) if "points" in first else fresh.solves
    )


def test_overwrite_does_not_discard_the_same_studys_work(tmp_path, solves):
    for _ in range(2):
        result = estimate(small_model(), output=tmp_path / "r.h5", points=5, overwrite=True)
    assert len(solves) == result.solves


def test_a_smaller_request_loses_nothing(tmp_path):
    large = estimate(small_model(), output=tmp_path / "r.h5", points=61)
    estimate(small_model(), output=tmp_path / "r.h5", points=31, shifts=4)
    assert np.array_equal(load_result(tmp_path / "r.h5").earlier[0].mean, large.mean)


@pytest.mark.parametrize("options", [{"points": 601}, {"tol": 1e-5, "engine": "reduced"}])
def test_a_run_stopped_again_and_again_ends_the_same(tmp_path, monkeypatch, solves, options):
    whole, total = estimate(small_model(), **options), len(solves)
    solves.clear()
    stops = 0
    while True:
        limit = len(solves) + total // 5
        monkeypatch.setattr(
            Job, "stop_reason", lambda _, n=limit: "enough" if len(solves) > n else None
        )
        result = estimate(small_model(), output=tmp_path / "r.h5", **options)
        if result.converged:
            break
        stops += 1
    assert stops >= 3
    assert len(solves) == total
    assert numbers_of(result) == numbers_of(whole)


def test_another_study_is_refused_by_what_differs(cli, tmp_path):
    nodes, cells = grid(4)
    (tmp_path / "m.msh").write_text(gmsh_text(nodes, cells))
    (tmp_path / "s.toml").write_text('[mesh]\nfile = "m.msh"')
    run = ("run", "s.toml", "--points", 5, "--output", "r.h5")
    assert cli(*run).status == 0
    stored = (tmp_path / "r.h5").read_bytes()
    assert "equation.epsilon was 0.1, is now 0.2" in cli(*run, "--epsilon", 0.2).err
    assert "sampling.seed" in cli(*run, "--seed", 1).err
    nodes[6] += 1e-6
    (tmp_path / "m.msh").write_text(gmsh_text(nodes, cells))
    refusal = cli(*run)
    assert (refusal.status, "mesh.file" in refusal.err) == (2, True)
    assert (tmp_path / "r.h5").read_bytes() == stored
    assert cli(*run, "--overwrite").status == 0


def test_another_function_is_another_study(tmp_path):
    estimate(FunctionModel(np.sin, 2), output=tmp_path / "r.h5")
    with pytest.raises(InputError, match=r"function\.values"):
        estimate(FunctionModel(np.cos, 2), output=tmp_path / "r.h5")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("cut", "truncated"),
        ("flip", "damaged"),
        ("newer", "upgrade"),
        ("foreign", "not a qmc_dolfinx"),
    ],
)
def test_a_file_that_cannot_be_resumed_is_left_alone(cli, tmp_path, damage, message):
    run, path = ("run", *SMALL, "--points", 5, "--output", "r.h5"), tmp_path / "r.h5"
    cli(*run)
    data, mean = path.read_bytes(), load_result(path).mean
    if damage == "cut":
        path.write_bytes(data[: len(data) // 2])
    elif damage == "flip":
        path.write_bytes(data.replace(mean.tobytes(), (2 * mean).tobytes()))
    else:
        with h5py.File(path, "r+" if damage == "newer" else "w") as file:
            file.attrs["format_version"] = 99
    damaged = path.read_bytes()
    for refusal in (cli(*run), cli("report", "r.h5")):
        assert (refusal.status, message in refusal.err) == (2, True)
    assert path.read_bytes() == damaged


def test_an_unwritable_folder_is_found_before_any_solve(cli, tmp_path, solves):
    (tmp_path / "file").touch()
    refusal = cli("run", *SMALL, "--output", "file/r.h5")
    assert (refusal.status, "cannot write in the folder" in refusal.err, solves) == (2, True, [])


def test_a_full_disk_leaves_the_last_good_file(tmp_path, monkeypatch):
    first = estimate(small_model(), output=tmp_path / "r.h5", points=5)

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(RunError, match="No space left"):
        estimate(small_model(), output=tmp_path / "r.h5", points=7, checkpoint_seconds=0)
    assert numbers_of(load_result(tmp_path / "r.h5")) == numbers_of(first)
    assert [path.name for path in tmp_path.iterdir()] == ["r.h5"]


def test_a_time_limit_stores_the_finished_shifts(cli):
    cli("run", *SMALL, "--points", 31)  # so that compiling does not use up the limit
    stopped = cli("run", *SMALL, "--points", 31, "--shifts", 100000, "--time-limit", "3s", "--json")
    assert (stopped.status, stopped.json["converged"]) == (3, False)
    assert "Run the same command again" in stopped.err
    assert stopped.json["estimates"][0]["shifts"] > 16
    assert (
        load_result(stopped.json["output"]).estimates[0].shifts
        == stopped.json["estimates"][0]["shifts"]
    )


@pytest.mark.parametrize(
    ("name", "ranks"),
    [("SIGINT", 1), ("SIGTERM", 1), ("SIGINT", 2), ("SIGTERM", 2), ("SIGUSR1", 2)],
)
def test_a_signal_stores_the_work_and_a_second_job_is_refused(cli, tmp_path, name, ranks):
    run = ["run", *SMALL, "--points", 31, "--shifts", 100000, "--output", "r.h5"]
    arguments = command("-m", "qmc_dolfinx", *run, "--checkpoint-seconds", 0.2, ranks=ranks)
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(arguments, text=True, **pipes) as job:
        try:
            while not ((tmp_path / "r.h5").exists() and load_result("r.h5").estimates):
                assert job.poll() is None
                time.sleep(0.05)
            second = cli(*run)
        finally:
            job.send_signal(getattr(signal, name))
        output = job.communicate(timeout=60)[0]
    assert (second.status, "another job is writing" in second.err) == (2, True)
    assert job.returncode == 3, output
    assert output.count("Run the same command again") == 1
    assert name in load_result("r.h5").stop_reason


def test_in_python_an_interrupt_is_raised_after_the_work_is_stored(tmp_path):
    def function(y):
        if len(y) > 2:
            signal.raise_signal(signal.SIGINT)
        return y

    inherited = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        assert estimate(FunctionModel(function, 1)).converged  # an ignored signal stays ignored
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt):
            estimate(FunctionModel(function, 1), output=tmp_path / "r.h5")
    finally:
        signal.signal(signal.SIGINT, inherited)
    assert "SIGINT" in load_result(tmp_path / "r.h5").stop_reason


@pytest.mark.slow
def test_jobs_killed_at_random_moments_resume_to_the_same_bits():
    job = python(ROOT / "scripts" / "kill_and_resume.py", "--kills", 3)
    assert job.returncode == 0, job.stdout + job.stderr
    assert job.stdout.count("identical") == 3


def test_the_file_is_plain_hdf5_as_documented(tmp_path):
    result = estimate(small_model(), output=tmp_path / "r.h5", points=5)
    with h5py.File(tmp_path / "r.h5") as file:
        assert file.attrs["format_version"] == 4
        assert json.loads(file.attrs["settings"])["equation"]["epsilon"] == 0.1
        assert {"dolfinx", "petsc4py", "mpi", "numpy"} <= json.loads(file.attrs["versions"]).keys()
        term = file["estimates/0/terms/0"]
        assert (term["vector"].shape, term["random_shifts"].shape) == ((10,), (1, 16, 10))
        np.testing.assert_allclose(term["shift_means"][0].mean(axis=0), result.mean)


def test_other_random_streams_are_not_mixed_with_stored_samples(tmp_path, monkeypatch):
    model = FunctionModel(lambda y: np.exp(y[:, 0]), 1)
    estimate(model, points=16, shifts=4, output=tmp_path / "r.h5")
    stored = (tmp_path / "r.h5").read_bytes()
    monkeypatch.setattr("qmc_dolfinx.jobs.checkpoint.streams_fingerprint", lambda: "other")
    with pytest.raises(InputError, match="was sampled with NumPy"):
        estimate(model, points=16, shifts=8, output=tmp_path / "r.h5")
    assert (tmp_path / "r.h5").read_bytes() == stored
