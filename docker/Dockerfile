# Build from the repository's root:
#   docker build -f docker/Dockerfile --target run -t qmc-dolfinx .
#   docker build -f docker/Dockerfile --target lab -t qmc-dolfinx-lab .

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
