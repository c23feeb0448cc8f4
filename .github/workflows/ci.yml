name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  tests:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: bash .ci/run
      - run: make test-all ARGS="-m slow"

  images:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - name: Build the slim images, each with its smoke test
        run: make image && make image TARGET=slim-lab
      - name: Build the images on DOLFINx's containers
        run: docker compose -f docker/compose.yaml build run lab
      - name: Run the main job on more ranks than Docker's default shared memory allows
        run: docker compose -f docker/compose.yaml run --rm run
        env:
          RANKS: "20"
      - name: Execute a notebook in the lab image
        run: >-
          docker compose -f docker/compose.yaml run --rm --entrypoint jupyter lab
          execute paper_problem.ipynb

  conda:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    defaults:
      run:
        shell: bash -el {0}
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
        with:
          environment-file: environment.yml
      - run: pip install --no-deps . && sh docker/smoke.sh
