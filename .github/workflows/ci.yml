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
