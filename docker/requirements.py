"""Print what the pyproject.toml beside this file needs, with the extras named as arguments."""

import sys
import tomllib
from pathlib import Path

settings = tomllib.loads(Path(__file__).with_name("pyproject.toml").read_text())
project = settings["project"]
extras = [each for name in sys.argv[1:] for each in project["optional-dependencies"][name]]
print(*settings["build-system"]["requires"], *project["dependencies"], *extras, sep="\n")
