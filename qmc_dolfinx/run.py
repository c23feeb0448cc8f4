"""python -m qmc_dolfinx.run: the main job."""

import sys

from qmc_dolfinx.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
