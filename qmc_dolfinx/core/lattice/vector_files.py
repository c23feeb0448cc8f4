"""Generating vectors in the formats of LDData, LatNet Builder, Kuo and the Magic Point Shop."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qmc_dolfinx.core.arrays import Integers
from qmc_dolfinx.core.errors import InputError, quoted
from qmc_dolfinx.core.files import read_text
from qmc_dolfinx.core.lattice.sizes import floor_power_of_two, is_power_of_two

MAX_BYTES = 16 << 20
_ONE_SIZE_ONLY = "for this number of points only"


@dataclass(frozen=True)
class VectorFile:
    """A vector that is good for the powers of two from `least` to `most`, or for one N if equal."""

    name: str
    vector: Integers
    least: int
    most: int

    def components(self, dimension: int) -> Integers:
        """Return the first components, or refuse a vector that is too short."""
        if len(self.vector) < dimension:
            raise InputError(
                f"the vector in {self.name} has {len(self.vector)} components, shorter than the "
                f"{dimension} terms: use a longer vector, or --terms {len(self.vector)}",
                "vector",
            )
        return self.vector[:dimension]

    def check_size(self, points: int) -> None:
        """Refuse a number of points that the vector is not made for."""
        if self.least == self.most != points:
            raise InputError(
                f"the vector in {self.name} is for {self.most} points only, not {points}: "
                f"use --points {self.most}",
                "points",
            )
        nearest = min(max(floor_power_of_two(4 * points / 3), self.least), self.most)
        if nearest != points:
            raise InputError(
                f"the vector in {self.name} is for the powers of two from {self.least} to "
                f"{self.most}, not for {points} points: the nearest is {nearest}",
                "points",
            )


def read_vector(path: Path) -> VectorFile:
    """Read a vector in any of the formats, which are told apart by their numbers and comments."""
    text = read_text(path, "vector file", MAX_BYTES)
    comments = " ".join(re.findall(r"#.*", text)).lower()
    if re.search(r"polynomial|plattice|digital net|#\s*dnet|sobol", comments):
        raise InputError(
            f"{path} holds a digital net or a polynomial lattice: give a rank-1 lattice"
        )
    rows = _integer_rows(path, text)
    numbers = [row[-1] for row in rows]
    if all(row[:-1] == [j] for j, row in enumerate(rows, start=1)):  # Kuo's "j z_j"
        vector = numbers
        least, most = _range_from_name(path)
    elif any(len(row) > 1 for row in rows):
        raise InputError(f"{path}: write one number a line, or lines 'j z_j' with j = 1, 2, …")
    elif numbers[0] == 1 and not (comments and len(numbers) == 3):
        # A first number of 1 is z_1, but for the header "1, N" of a vector with one component.
        vector = numbers
        least, most = _range_from_name(path)
    elif len(numbers) == numbers[0] + 2 > 2:
        vector = numbers[2:]
        most = numbers[1]
        from_latnet = "parameters for a lattice rule" in comments
        single = _ONE_SIZE_ONLY in comments or (from_latnet and "embedded from" not in comments)
        least = 2 if is_power_of_two(most) and not single else most
    else:
        raise InputError(
            f"{path} announces {numbers[0]} components but holds {max(len(numbers) - 2, 0)}: "
            "it is cut short, or is not a rank-1 lattice (s, then N, then z_1 … z_s)"
        )
    components = np.array(vector, dtype=np.int64)
    if most < 2 or (np.gcd(components, most) != 1).any():
        raise InputError(
            f"{path}: a component shares a factor with N = {most}, so the points would repeat; "
            "check N and the components"
        )
    return VectorFile(path.name, components, least, most)


def format_vector(vector: Integers, points: int, description: str, *, embedded: bool) -> str:
    """Return the text of an LDData file."""
    scope = "embedded: for every power of two up to N" if embedded else _ONE_SIZE_ONLY
    header = ["# lattice", f"# {description}", f"# {scope}"]
    sizes = [f"{len(vector)} # dimensions", f"{points} # points"]
    return "\n".join([*header, *sizes, *map(str, vector)]) + "\n"


def _integer_rows(path: Path, text: str) -> list[list[int]]:
    rows = []
    for line, content in enumerate(text.split("\n"), start=1):
        words = content.partition("#")[0].split()
        for word in words:
            if not re.fullmatch(r"[0-9]{1,18}", word):
                raise InputError(
                    f"{path}, line {line}: {quoted(word)} is not a whole number; "
                    "correct it, or start a comment with #"
                )
        if words:
            rows.append([int(word) for word in words])
    if not rows:
        raise InputError(f"{path} holds no generating vector: check that it is the right file")
    return rows


def _range_from_name(path: Path) -> tuple[int, int]:
    """Return the fewest and the most points, from the name of a file that does not state them."""
    if kuo := re.search(r"lattice-\d+-(\d{1,12})-(\d{1,12})", path.name):
        return int(kuo[1]), int(kuo[2])
    if shop := re.search(r"_m([1-5]?\d)(?!\d)", path.name):
        return 2, 1 << int(shop[1])
    raise InputError(
        f"{path} does not say how many points it is for: keep its published name (such as "
        "lattice-39102-1024-1048576.3600 or exod2_base2_m20.txt), or write s, N and z_1 … z_s, "
        "one a line"
    )
