# RANKS=128 docker compose -f docker/compose.yaml run --rm run
# docker compose -f docker/compose.yaml up lab
services:
  run:
    build: { context: .., dockerfile: docker/Dockerfile, target: run }
    image: qmc-dolfinx
    command: mpirun -n ${RANKS:-2} python3 -m qmc_dolfinx.run ${ARGS:-}
    init: true
    # Docker's default of 64 MB crashes MPI above 16 ranks.
    shm_size: 4gb
    # Time to store a checkpoint after `docker stop`
    stop_grace_period: 2m
    volumes: ["..:/data"]
  lab:
    build: { context: .., dockerfile: docker/Dockerfile, target: lab }
    image: qmc-dolfinx-lab
    init: true
    shm_size: 4gb
    ports: ["127.0.0.1:8888:8888"]
    volumes: ["../demos:/opt/qmc-dolfinx/demos"]
