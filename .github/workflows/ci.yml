name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    name: Lint, types and tests
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: pyproject.toml
      - name: Install PyTorch without CUDA
        run: |
          python3 -m venv .venv
          .venv/bin/pip install --index-url https://download.pytorch.org/whl/cpu torch==2.13.0
      - run: bash .ci/run

  elsewhere:
    name: Tests on ${{ matrix.name }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        include:
          - { name: Windows, os: windows-2025, python: "3.12" }
          - { name: macOS, os: macos-15, python: "3.13" }
          # Tests in other folders compare with FMPy's CVODE, which it lacks there.
          - { name: Linux on ARM, os: ubuntu-24.04-arm, python: "3.13", tests: tests/cosim/fmu tests/controllers }
          - { name: the newest Python, os: ubuntu-24.04, python: "3.15", hdf5: true }
          - { name: the lowest dependencies, os: ubuntu-24.04, python: "3.11", lowest: true }
    defaults:
      run:
        shell: bash
    env:
      UV_SYSTEM_PYTHON: "1"
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - name: Install HDF5, since h5py has no wheel for this Python
        if: matrix.hdf5
        run: sudo apt-get update && sudo apt-get install --yes libhdf5-dev pkg-config
      - name: Install, with a PyTorch that has no CUDA
        run: |
          python -m pip install uv
          uv pip install --torch-backend cpu --editable ".[dev]"
      - name: Go down to the lowest versions that pyproject.toml allows
        if: matrix.lowest
        run: |
          uv pip compile pyproject.toml --extra dask --extra gym --extra zig --resolution lowest-direct --output-file lowest.txt
          uv pip install --requirements lowest.txt
      - run: python -m pytest --numprocesses=auto -m "not openmodelica" ${{ matrix.tests }}

  openmodelica:
    name: The image, and the tests that need OpenModelica
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - name: Build the image
        run: docker build --file docker/Dockerfile --tag fmu-cosim .
      - name: Test with OpenModelica
        run: docker run --rm fmu-cosim pytest /opt/cosim/tests -m openmodelica
      - name: Run a scenario into a mounted folder
        run: |
          docker run --rm --user "$(id -u):$(id -g)" --volume "$PWD:/work" fmu-cosim cosim run aroma --output runs/aroma.h5
          test -s runs/aroma.h5
      - name: Export through the image, from outside it
        run: python3 start.py build aroma --compiler openmodelica --output runs/Aroma.fmu
