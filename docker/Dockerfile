# cosim with OpenModelica. In the root of a clone: docker build --file docker/Dockerfile --tag fmu-cosim .
# The layers go from what changes least to what changes most. conda-forge builds OpenModelica for x86-64 alone.
# hadolint global ignore=DL3029
FROM --platform=linux/amd64 mambaorg/micromamba:2.3.2 AS micromamba
FROM --platform=linux/amd64 debian:bookworm-slim

ARG DEBIAN_FRONTEND=noninteractive
# Debian withdraws a package's old versions, so its release is the pin. It has Python 3.11.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates gcc libc6-dev python3 python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 10001 cosim \
    && install --directory --mode=1777 /work

# With `--user`, there is no entry in /etc/passwd to give the first two.
ENV HOME=/home/cosim \
    USER=cosim \
    OPENMODELICAHOME=/opt/openmodelica \
    PATH=/opt/venv/bin:$PATH \
    PIP_DISABLE_PIP_VERSION_CHECK=1

COPY --from=micromamba /bin/micromamba /usr/local/bin/
COPY docker/install-openmodelica.sh /opt/
RUN MAMBA_ROOT_PREFIX=/tmp/mamba sh /opt/install-openmodelica.sh "${OPENMODELICAHOME}" \
    && ln --symbolic "${OPENMODELICAHOME}/bin/omc" /usr/local/bin/omc \
    && rm -rf /tmp/mamba

ARG TORCH_WHEEL=https://download.pytorch.org/whl/cpu/torch-2.13.0%2Bcpu-cp311-cp311-manylinux_2_28_x86_64.whl
COPY pyproject.toml docker/requirements.py /opt/requirements/
RUN python3 -m venv /opt/venv \
    && python /opt/requirements/requirements.py /opt/requirements/pyproject.toml > /opt/requirements/all.txt \
    && pip install --no-cache-dir "${TORCH_WHEEL}" --requirement /opt/requirements/all.txt

# The clone stays for its tests and the examples in its docs. The library stays out of the cache, which tests replace.
ARG MSL_ARCHIVE=https://github.com/modelica/ModelicaStandardLibrary/archive/refs/tags/v4.1.0.tar.gz
COPY . /opt/cosim
RUN pip install --no-cache-dir --no-deps /opt/cosim \
    && pip check \
    && rm -rf /opt/cosim/build /opt/cosim/*.egg-info \
    && mv "$(cosim install-msl --from "${MSL_ARCHIVE}")" /opt/modelica \
    && chmod -R a+rX /opt/cosim /opt/modelica \
    && chown -R cosim "${HOME}"

USER 10001
WORKDIR /work
ENV MODELICAPATH=/opt/modelica \
    COSIM_TEST_OPENMODELICA=1 \
    PYTEST_ADDOPTS="-p no:cacheprovider"

# A broken tool chain fails here. The FMU is cached for whichever user runs the image.
RUN COSIM_COMPILER=openmodelica cosim simulate aroma --step 5min --duration 1h --output check.h5 \
    && rm check.h5 \
    && chmod -R a+rwX "${HOME}"

CMD ["cosim", "doctor"]
