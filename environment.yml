# conda env create -f environment.yml && conda activate qmc-dolfinx && pip install --no-deps .
name: qmc-dolfinx
channels: [conda-forge]
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - c-compiler
  - h5py
  - jinja2
  - matplotlib-base
  - meshio
  - numpy>=2
  - scipy
  - threadpoolctl
  - tqdm
  - pip
