# conda env create -f environment.yml && conda activate qmc-dolfinx && pip install --no-deps .
name: qmc-dolfinx
channels: [conda-forge]
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py>=3.23.7
  - mpich
  - c-compiler
  - h5py>=3.11
  - jinja2>=3.1
  - matplotlib-base>=3.8.4
  - meshio>=5.3.5,<5.4
  - numpy>=2
  - scipy>=1.13
  - threadpoolctl>=3.2
  - tqdm>=4.60
  - vtk-base>=9.7
  - pip
