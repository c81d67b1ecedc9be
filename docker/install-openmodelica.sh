#!/bin/sh
# install-openmodelica.sh FOLDER: OpenModelica's compiler from conda-forge, for Linux on x86-64. It needs micromamba.
# The package depends on Qt and Java for its editors, so it goes in alone, after what omc itself needs.
set -eu
version=1.27.1
folder=$1

if [ "$(cat "$folder/installed" 2>/dev/null)" != "$version" ]; then
    micromamba create --yes --quiet --prefix "$folder" --override-channels --channel conda-forge \
        cmake make zip ccache gcc_linux-64=15 gxx_linux-64=15 sysroot_linux-64=2.17 \
        libcurl libffi=3.7 libgfortran5 libiconv liblapack libuuid
    micromamba install --yes --quiet --prefix "$folder" --override-channels --channel conda-forge \
        --no-deps "openmodelica=$version"
    rm -f "$folder"/bin/OMEdit "$folder"/bin/OMNotebook "$folder"/bin/OMPlot "$folder"/bin/OMShell
    "$folder/bin/omc" --version
    echo "$version" > "$folder/installed"
fi

# Without an index of packages, omc tries to download one. It rejects an empty one.
index=$HOME/.openmodelica/libraries/index.json
if [ ! -e "$index" ]; then
    mkdir -p "$(dirname "$index")"
    echo '{"libs":{"Nothing":{"versions":{"1.0.0":{"version":"1.0.0"}}}}}' > "$index"
fi
