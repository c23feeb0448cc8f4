"""Array types with a few helpers, and fingerprints that tell one study's data from another's.

Fingerprints stand in the settings and the keys of stored results, so they are part of that format.
If one changed, a released file would pass for another study's, and would not resume.
"""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

type Floats = NDArray[np.float64]
type Integers = NDArray[np.integer[Any]]


def fingerprint(*parts: str | ArrayLike) -> str:
    """Return a short hash of texts and arrays, which is exact to the last bit."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            digest.update(part.encode())
        else:
            array = np.asarray(part, dtype="<f8") + 0.0  # turns -0.0 into 0.0
            digest.update(repr(array.shape).encode() + array.tobytes())
        digest.update(b"\0")
    return digest.hexdigest()[:16]


def rounded_fingerprint(values: ArrayLike) -> str:
    """Return a hash of computed values that ignores the last bits, in which processors differ."""
    array = np.asarray(values, dtype=float)
    scale = float(np.abs(array).max(initial=0.0)) or 1.0
    return fingerprint(f"{scale:.9e}", np.round(array / scale, 9))


def in_space(points: Floats) -> Floats:
    """Return points (n, d) with the three coordinates that DOLFINx and VTK expect."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def is_distinct(simplices: Integers) -> np.ndarray:
    """Say for each simplex whether it has no vertex twice."""
    return np.diff(np.sort(simplices)).all(axis=-1)


def in_pairs(y: Floats) -> Floats:
    """Return each row of y followed by its mirror image −y."""
    return np.stack([y, -y], axis=1).reshape(-1, y.shape[1])
