# For macOS and ARM, where there is no DOLFINx wheel. Untried: see docs/installation.md.
name: hvi
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - mpich
  - c-compiler
  - python-gmsh
  - h5py
  - matplotlib-base
  - meshio
  - pydantic>=2.7
  - pyvista
  - rich
  - scipy
  - setuptools
  - tomli-w
  - pip
