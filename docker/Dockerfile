# Build from the repository's root, with `make image` or as here:
#   docker build -f docker/Dockerfile -t qmc-dolfinx-slim .
#   docker build -f docker/Dockerfile --target slim-lab -t qmc-dolfinx-slim-lab .
# The targets `run` and `lab` use DOLFINx's own containers instead.

# Debian or Ubuntu on x86-64, with Python 3.12 or later and its C headers
ARG BASE=python:3.12-slim-bookworm

FROM dolfinx/lab:v0.11.0 AS lab
COPY . /opt/qmc-dolfinx
RUN sh /opt/qmc-dolfinx/docker/install.sh jupytext \
    && sh /opt/qmc-dolfinx/docker/smoke.sh
# The base image's entry point starts JupyterLab here, on port 8888.
WORKDIR /opt/qmc-dolfinx/demos

FROM dolfinx/dolfinx:v0.11.0 AS run
COPY . /opt/qmc-dolfinx
RUN sh /opt/qmc-dolfinx/docker/install.sh \
    && sh /opt/qmc-dolfinx/docker/smoke.sh
WORKDIR /data
CMD ["python3", "-m", "qmc_dolfinx.run"]

# Everything but the package itself, so that a change of source reuses these layers
FROM ${BASE} AS stack
# Forms are compiled at run time, and tini passes `docker stop` on to the job.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev libexpat1 tini \
    && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml constraints.txt docker/requirements.py /opt/stack/
RUN python3 /opt/stack/requirements.py binary geotiff xlsx > /opt/stack/requirements.txt \
    && python3 -m pip install --no-cache-dir --constraint /opt/stack/constraints.txt \
        --requirement /opt/stack/requirements.txt
# Any user id may write here, so that `--user` can match the owner of the mounted folder.
RUN useradd --uid 1000 --no-create-home qmc \
    && install --directory --mode 1777 /home/qmc /data
COPY docker/start.sh docker/smoke.sh /opt/stack/
ENV HOME=/home/qmc USER=qmc
WORKDIR /data
ENTRYPOINT ["tini", "-s", "--", "sh", "/opt/stack/start.sh"]

FROM stack AS wheel
COPY pyproject.toml README.md LICENSE /source/
COPY qmc_dolfinx /source/qmc_dolfinx
RUN python3 -m pip wheel --no-deps --no-build-isolation --wheel-dir /wheel /source

FROM stack AS slim-lab
RUN python3 -m pip install --no-cache-dir --constraint /opt/stack/constraints.txt \
    jupyterlab jupytext
COPY --from=wheel /wheel /opt/wheel
RUN python3 -m pip install --no-cache-dir --no-deps /opt/wheel/*.whl
# The demos' studies are links to the examples.
COPY demos /opt/demos
COPY qmc_dolfinx/cli/examples /opt/qmc_dolfinx/cli/examples
USER qmc
EXPOSE 8888
# It must listen on the container's own address. Publish it as 127.0.0.1:8888:8888; it asks for
# the token that it prints.
CMD ["sh", "-c", "cp -rLn /opt/demos . ; exec jupyter lab --ip=0.0.0.0 --no-browser"]

FROM stack AS slim
COPY --from=wheel /wheel /opt/wheel
RUN python3 -m pip install --no-cache-dir --no-deps /opt/wheel/*.whl
USER qmc
CMD ["python3", "-m", "qmc_dolfinx.run"]
