"""Draws the manual's pictures of the examples, with the commands that a reader would type."""

import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

from qmc_dolfinx.cli.init_command import EXAMPLES

PICTURES = Path(__file__).resolve().parents[1] / "docs" / "pictures"


def command(folder: Path, *arguments: str) -> None:
    subprocess.run([sys.executable, "-m", "qmc_dolfinx", *arguments], cwd=folder, check=True)


def keep(picture: Path) -> None:
    """Store a picture with a palette, which makes its file several times smaller."""
    Image.open(picture).convert("RGB").quantize().save(PICTURES / picture.name, optimize=True)


if __name__ == "__main__":
    PICTURES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for example in EXAMPLES:
            command(folder, "init", example)
            command(folder, "check", f"{example}.toml")
            keep(folder / f"{example}-check.png")
        command(folder, "run", "spill.toml", "--output", "spill.h5", "--report")
        keep(folder / "spill-curve-1.png")
