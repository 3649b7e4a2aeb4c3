name: fem-sdre
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - slepc4py
  - mpich  # or openmpi
  - libblas=*=*openblas  # with BLIS and the reference LAPACK, dense work takes twice as long
  - c-compiler
  - numpy>=2
  - scipy>=1.13.1
  - h5py>=3.11
  - matplotlib-base>=3.9
  - pillow
  - psutil>=6
  - rich>=13
  - threadpoolctl>=3.5
  - pip
