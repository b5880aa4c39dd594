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
  - python-gmsh>=4.13
  - h5py>=3.11
  - matplotlib-base>=3.9.2
  - meshio>=5.3.5
  - numpy>=2.0.2
  - pydantic>=2.7
  - pyvista>=0.45
  - rich>=13
  - scipy>=1.14
  - setuptools
  - tomli-w>=1
  - pip
