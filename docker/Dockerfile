# cosim with OpenModelica. In the root of a clone: docker build --file docker/Dockerfile --tag fmu-cosim .
# The layers go from what changes least to what changes most.
FROM ubuntu:24.04

SHELL ["/bin/bash", "-o", "pipefail", "-c"]
ARG DEBIAN_FRONTEND=noninteractive

# Ubuntu withdraws a package's old versions, so its release is the pin. It has Python 3.12 and CMake 3.28.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        build-essential ca-certificates clang cmake curl gnupg python3 python3-venv \
    && rm -rf /var/lib/apt/lists/*

# Each release has a repository of its own. omlibrary holds the Modelica Standard Library.
ARG OPENMODELICA_VERSION=1.26.1
# hadolint ignore=DL3008
RUN key=/usr/share/keyrings/openmodelica-keyring.gpg \
    && repository="https://build.openmodelica.org/omc/builds/linux/releases/${OPENMODELICA_VERSION}/" \
    && curl --fail --silent --show-error --location https://build.openmodelica.org/apt/openmodelica.asc \
        | gpg --dearmor --output "${key}" \
    && echo "deb [arch=$(dpkg --print-architecture) signed-by=${key}] ${repository} noble release" \
        > /etc/apt/sources.list.d/openmodelica.list \
    && apt-get update \
    && apt-get install --yes --no-install-recommends omc omlibrary \
    && rm -rf /var/lib/apt/lists/* \
    && omc --version | grep --fixed-strings "${OPENMODELICA_VERSION}"

ENV PATH=/opt/venv/bin:$PATH \
    PIP_DISABLE_PIP_VERSION_CHECK=1
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir --index-url https://download.pytorch.org/whl/cpu torch==2.13.0

COPY pyproject.toml docker/requirements.py /opt/requirements/
RUN python /opt/requirements/requirements.py /opt/requirements/pyproject.toml > /opt/requirements/all.txt \
    && pip install --no-cache-dir --requirement /opt/requirements/all.txt \
    && pip list --format=freeze | (! grep --ignore-case '^nvidia')

# The clone stays for its tests and the examples in its docs.
COPY . /opt/cosim
RUN pip install --no-cache-dir --no-deps /opt/cosim \
    && pip check \
    && rm -rf /opt/cosim/build /opt/cosim/*.egg-info \
    && chmod -R a+rX /opt/cosim \
    && useradd --create-home --uid 10001 cosim \
    && install --directory --mode=1777 /work

USER 10001
WORKDIR /work
# With `--user`, there is no entry in /etc/passwd to give the first two.
ENV HOME=/home/cosim \
    USER=cosim \
    COSIM_TEST_OPENMODELICA=1 \
    PYTEST_ADDOPTS="-p no:cacheprovider"

# A broken tool chain fails here. The library is unpacked and the FMU cached for whichever user runs the image.
RUN echo 'if not loadModel(Modelica) then print(getErrorString()); exit(1); end if;' > library.mos \
    && omc library.mos \
    && cosim build aroma --compiler openmodelica \
    && COSIM_COMPILER=openmodelica cosim simulate aroma --step 5min --duration 1h --interface me --output check.h5 \
    && rm library.mos check.h5 \
    && chmod -R a+rwX "${HOME}"

CMD ["cosim", "doctor"]
