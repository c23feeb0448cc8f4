"""Whole processes on one core: `--engine auto` beside the two engines that it chooses from."""

import common  # isort: skip

from statistics import median

ENGINES = ("direct", "reduced", "auto")
CASES = {
    "paper, --tol 1e-2": ["--tol", 1e-2],
    "paper, --tol 1e-4": ["--tol", 1e-4],
    "paper, --total-tol 1e-4": ["--total-tol", 1e-4],
    "supg-paper at ε = 0.001, --rtol 1e-4": [
        *("--epsilon", 0.001, "--nu", 10, "--stabilization", "supg-paper", "--rtol", 1e-4)
    ],
}

if __name__ == "__main__":
    common.header("case", *(f"{engine}, s" for engine in ENGINES), "auto over the better")
    for name, options in CASES.items():
        common.run(*options, "--engine", "reduced")  # compiles the forms
        times = [
            [common.run(*options, "--engine", engine, "--seed", seed)["wall"] for engine in ENGINES]
            for seed in range(common.SEEDS)
        ]
        ratio = median(auto / min(fixed) for *fixed, auto in times)
        common.row(name, *map(median, zip(*times, strict=True)), ratio)
