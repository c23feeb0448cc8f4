"""python -m qmc_dolfinx SUBCOMMAND"""

import sys

from qmc_dolfinx.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
