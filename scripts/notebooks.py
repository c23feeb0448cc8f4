"""Executes the named demos, or all, and stores each as a notebook with its outputs.

A notebook records the release and the files that it was made from, so that a test sees when it is
stale.
"""

import hashlib
import sys
from pathlib import Path

import jupytext
import nbformat
from nbclient import NotebookClient

import qmc_dolfinx

DEMOS = Path(__file__).resolve().parents[1] / "demos"
# Plain figures at a modest size keep a notebook small.
_KERNEL = ["--InlineBackend.rc={'figure.dpi': 72}"]


def origin(name: str) -> str:
    """Return a hash of the release, the demo's script, and the studies and data that it names."""
    texts = [(DEMOS / f"{name}.py").read_bytes()]
    for suffixes in ((".toml",), (".msh", ".csv")):
        named = [path for path in sorted(DEMOS.iterdir()) if path.suffix in suffixes]
        texts += [path.read_bytes() for path in named if path.name.encode() in b"".join(texts)]
    return hashlib.sha256(b"".join([qmc_dolfinx.__version__.encode(), *texts])).hexdigest()[:16]


def executed(name: str, more: str = "") -> nbformat.NotebookNode:
    """Return the demo's notebook with its outputs, after running some `more` code too."""
    notebook = jupytext.read(DEMOS / f"{name}.py")
    count = len(notebook.cells)
    notebook.cells.append(nbformat.v4.new_code_cell(more))
    resources = {"metadata": {"path": DEMOS}}
    NotebookClient(
        notebook, timeout=600, resources=resources, record_timing=False, extra_arguments=_KERNEL
    ).execute()
    del notebook.cells[count:]
    for i, cell in enumerate(notebook.cells):
        cell.id = f"cell-{i}"
    notebook.metadata["made_from"] = origin(name)
    return notebook


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(path.stem for path in DEMOS.glob("*.py")):
        nbformat.write(executed(name), DEMOS / f"{name}.ipynb")
