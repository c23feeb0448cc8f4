# RANKS=128 docker compose -f docker/compose.yaml run --rm --user "$(id -u):$(id -g)" slim
# docker compose -f docker/compose.yaml up slim-lab
# The services `run` and `lab` are the same on DOLFINx's own containers.
services:
  slim:
    build: { context: .., dockerfile: docker/Dockerfile, target: slim }
    image: qmc-dolfinx-slim
    command: mpirun -n ${RANKS:-2} python3 -m qmc_dolfinx.run ${ARGS:-}
    # Docker's default of 64 MB crashes MPI above 16 ranks.
    shm_size: 4gb
    # Time to store a checkpoint after `docker stop`
    stop_grace_period: 2m
    volumes: ["..:/data"]
  slim-lab:
    build: { context: .., dockerfile: docker/Dockerfile, target: slim-lab }
    image: qmc-dolfinx-slim-lab
    shm_size: 4gb
    ports: ["127.0.0.1:8888:8888"]
    volumes: ["notebooks:/data"]
  run:
    build: { context: .., dockerfile: docker/Dockerfile, target: run }
    image: qmc-dolfinx
    command: mpirun -n ${RANKS:-2} python3 -m qmc_dolfinx.run ${ARGS:-}
    init: true
    shm_size: 4gb
    stop_grace_period: 2m
    volumes: ["..:/data"]
  lab:
    build: { context: .., dockerfile: docker/Dockerfile, target: lab }
    image: qmc-dolfinx-lab
    init: true
    shm_size: 4gb
    ports: ["127.0.0.1:8888:8888"]
    volumes: ["../demos:/opt/qmc-dolfinx/demos"]
volumes:
  notebooks:
