name: fem-sdre
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - slepc4py
  - mpich
  - c-compiler
  - numpy>=2
  - scipy>=1.13
  - h5py
  - matplotlib-base
  - pillow
  - psutil
  - rich
  - threadpoolctl
  - pip
