"""Laws that need no exact answer, on generated studies that combine all features. Nothing is timed.

Under mpirun each rank takes its own studies. Arguments: the first seed, and how many.
"""

import logging
import sys
import time
from pathlib import Path

from mpi4py import MPI

import qmc_dolfinx as qmc

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import laws

PATIENCE = 10  # seconds for each claim, after which a study counts as not compared


def judge(seed: int) -> tuple[int, bool]:
    """Return the number of breaches, and whether two claims could be compared."""
    started = time.monotonic()
    breaches = []
    is_compared = False
    for law in laws.LAWS:
        try:
            if law is laws.claims_hold:
                breaches += law(seed, PATIENCE)
                shares = laws.LOOSE, laws.TIGHT
                is_compared = all(laws.claim(seed, share, PATIENCE).converged for share in shares)
            else:
                breaches += law(seed)
        except (qmc.InputError, qmc.RunError) as error:
            breaches.append(f"{law.__name__} fails: {error}")
    laws.forget()
    outcome = "; ".join(breaches) or ("holds" if is_compared else "holds, with no two claims")
    print(f"{seed} ({time.monotonic() - started:.0f} s): {outcome}", file=sys.stderr, flush=True)
    return len(breaches), is_compared


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    first, count = map(int, sys.argv[1:] or (0, 300))
    world = MPI.COMM_WORLD
    own = [judge(seed) for seed in range(first + world.rank, first + count, world.size)]
    if gathered := world.gather(own):
        found = [each for part in gathered for each in part]
        print(f"{sum(breaches > 0 for breaches, _ in found)} of {count} studies break a law.")
        print(f"Two claims were compared in {sum(is_compared for _, is_compared in found)}.")
