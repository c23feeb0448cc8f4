import csv
from html.parser import HTMLParser

import meshio
import numpy as np
import pytest
from helpers import SMALL, python, small_model

from qmc_dolfinx import Functional, estimate
from qmc_dolfinx.results.report.figures import _slice

NAMES = ["<script>alert(1)</script>", "=1+1", r"a_b & 50% \input{x} $\oops$"]
WITHOUT_DOLFINX = """
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "ufl", "basix", "ffcx", "petsc4py", "mpi4py"]))
from qmc_dolfinx.cli.main import main
sys.exit(main(sys.argv[1:]))
"""


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_a_report_needs_no_dolfinx_and_keeps_names_as_text(tmp_path):
    model = small_model(functionals=[Functional(name, point=[0.3, 0.6]) for name in NAMES])
    options = {"points": [7, 13, 31], "error_budget": True, "fields": True}
    result = estimate(model, output=tmp_path / "r.h5", **options)
    job = python("-c", WITHOUT_DOLFINX, "report", tmp_path / "r.h5", "--figures", "pdf")
    assert (job.returncode, job.stderr) == (0, "")

    page = Page(tmp_path / "r.html")
    images = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(images) == 2 * len(NAMES) + 4
    assert page.text.index("95% interval") < page.text.index("Convergence")
    assert all(source.startswith("data:image/png") for source in images)
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    assert all(text in page.text for text in [*NAMES, "Error budget", "rate", "epsilon = 0.1"])
    assert "<script>" not in result._repr_html_()

    with (tmp_path / "r-estimates.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert [row["functional"] for row in rows[-3:]] == [NAMES[0], "'=1+1", NAMES[2]]
    assert [float(row["mean"]) for row in rows[-3:]] == result.mean.tolist()
    assert r"a\_b \& 50\% \textbackslash{}input\{x\}" in (tmp_path / "r-tables.tex").read_text()
    assert (tmp_path / "r-convergence.pdf").read_bytes().startswith(b"%PDF")
    assert np.array_equal(
        meshio.read(tmp_path / "r-fields.vtu").point_data["mean"], result.fields.mean
    )


@pytest.mark.parametrize(
    "options", [["--time-limit", 0], ["--total-tol", 0.01, "--max-solves", 380]]
)
def test_an_unfinished_run_is_reported_as_such(cli, tmp_path, options):
    assert cli("run", *SMALL, *options, "--output", "r.h5").status == 3
    assert cli("report", "r.h5", "--output", "out").status == 0
    assert "not finished" in Page(tmp_path / "out" / "r.html").text


def test_a_slice_of_the_cube_covers_its_plane():
    cube = small_model(mesh="cube", cells=3).on_mesh.domain
    section, triangles = _slice(
        np.column_stack([cube.vertices, cube.vertices.sum(axis=1)]), cube.cells, 0.41
    )
    corners = section[triangles, :2]
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(1)
    np.testing.assert_allclose(section[:, 3], section[:, :2].sum(axis=1) + 0.41)


def test_without_dolfinx_a_run_names_the_ways_to_get_it():
    job = python("-c", WITHOUT_DOLFINX, "run")
    assert job.returncode == 1
    assert all(way in job.stderr for way in ("[binary]", "conda", "Docker", "Spack"))
    assert "Traceback" not in job.stderr
