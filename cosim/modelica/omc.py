"""Finding OpenModelica's compiler, on this machine or in an image, and running a script in it."""

import contextlib
import os
import platform
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from cosim.support.errors import InputError, RunError

SCRIPT = "export.mos"
GET_OMC = {
    "win32": "Run its installer, from https://openmodelica.org/download/download-windows",
    "darwin": "It has no build for macOS, so run cosim in its image, which Docker builds from docker/Dockerfile",
}.get(
    sys.platform,
    "Install it with: micromamba create -y -p ~/openmodelica -c conda-forge openmodelica=1.27.1 "
    "&& export OPENMODELICAHOME=~/openmodelica"
    if platform.machine() == "x86_64"
    else "Install the package omc, as https://openmodelica.org/download/download-linux describes",
)
GET_IMAGE = "In a clone of cosim, run: {engine} build --file docker/Dockerfile --tag {image} ."
_QUERY_SECONDS = 30
# Streams need no shared folder, so they work for any user, under SELinux and with a remote engine.
_IN_CONTAINER = f'cd "$(mktemp -d)" && tar -xf - && omc {SCRIPT} >&2 && if [ -f "$1" ]; then cat "$1"; fi'


class TimeLimitError(RunError):
    def __init__(self, message: str, printed: str = "") -> None:
        super().__init__(message)
        self.printed = printed


@dataclass(frozen=True)
class LocalOmc:
    program: str
    version: str

    def __str__(self) -> str:
        return f"{self.version} at {self.program}"

    def identity(self) -> list[str]:
        """All outside the sources that decides what it builds. An installed library has its version in its name."""
        home = os.environ.get("APPDATA" if sys.platform == "win32" else "HOME", "")
        path = os.environ.get("OPENMODELICALIBRARY", str(Path(home, ".openmodelica", "libraries")))
        folders = filter(None, [*path.split(os.pathsep), *os.environ.get("MODELICAPATH", "").split(os.pathsep)])
        return [self.version, *(p.parent.name for folder in folders for p in sorted(Path(folder).glob("*/package.mo")))]

    def run(self, folder: Path, product: str, timeout: float) -> tuple[int, str]:
        """Run the script in `folder`, where it writes `product`. Gives the exit status and the messages."""
        # A conda environment has the C compiler and CMake beside omc, and need not be on the PATH.
        path = os.pathsep.join([os.environ.get("PATH", ""), str(Path(self.program).resolve().parent)])
        return _run([self.program, SCRIPT], timeout, folder=folder, environment=os.environ | {"PATH": path})


@dataclass(frozen=True)
class ContainerOmc:
    engine: str
    image: str
    image_id: str

    def __str__(self) -> str:
        return f"the image {self.image} ({self.image_id.removeprefix('sha256:')[:12]}) through {self.engine}"

    def identity(self) -> list[str]:
        return [self.image_id]

    def run(self, folder: Path, product: str, timeout: float) -> tuple[int, str]:
        name = f"cosim-{uuid.uuid4().hex}"
        options = ["--rm", "--interactive", "--network=none", f"--name={name}", "--entrypoint=sh"]
        command = [self.engine, "run", *options, self.image_id, "-c", _IN_CONTAINER, "sh", product]
        with tempfile.TemporaryFile() as files:
            with tarfile.open(fileobj=files, mode="w") as archive:
                for entry in folder.iterdir():
                    archive.add(entry, entry.name)
            files.seek(0)
            try:
                with (folder / product).open("wb") as fmu:
                    return _run(command, timeout, stdin=files, stdout=fmu)
            except BaseException:  # a container outlives the client that started it
                with contextlib.suppress(RunError):
                    _run([self.engine, "rm", "--force", name], _QUERY_SECONDS)
                raise


Omc = LocalOmc | ContainerOmc


def image_name() -> str:
    return os.environ.get("COSIM_IMAGE") or "fmu-cosim"


def find_program() -> str | None:
    home = os.environ.get("OPENMODELICAHOME")
    return shutil.which("omc") or (shutil.which("omc", path=Path(home, "bin")) if home else None)


def find_local() -> LocalOmc | None:
    if (program := find_program()) is None:
        return None
    program = str(Path(program).absolute())
    status, text = _run([program, "--version"], _QUERY_SECONDS)
    if status != 0 or not text:
        raise RunError(f"{program} does not work: `omc --version` exits with {status}. Install it again.\n{text}")
    return LocalOmc(program, text.splitlines()[-1])


def find_engines() -> list[str]:
    return [program for name in ("docker", "podman") if (program := shutil.which(name))]


def find_container() -> ContainerOmc:
    """The image, in the first engine that has it. Nothing is pulled."""
    image, answers = image_name(), []
    for engine in find_engines():
        status, text = _run([engine, "image", "inspect", "--format={{.Id}}", "--", image], _QUERY_SECONDS)
        last_line = text.rpartition("\n")[2]
        if status == 0:
            return ContainerOmc(engine, image, last_line)
        mend = GET_IMAGE.format(engine=Path(engine).stem, image=image)
        answers.append(f"{Path(engine).stem} cannot give the image {image} ({last_line}). {mend}")
    raise InputError("\n".join(answers) or f"There is neither Docker nor Podman to run the image {image}.")


def find_omc() -> Omc:
    """The compiler of this machine, or else that of the image."""
    if local := find_local():
        return local
    try:
        return find_container()
    except InputError as error:
        raise InputError(f"OpenModelica was not found. {GET_OMC}\n{error}") from None


def _run(
    command: Sequence[str],
    timeout: float,
    folder: Path | None = None,
    stdin: IO[bytes] | None = None,
    stdout: IO[bytes] | None = None,
    environment: dict[str, str] | None = None,
) -> tuple[int, str]:
    with tempfile.TemporaryFile() as log:  # a pipe would stay open for as long as any grandchild lives
        try:
            process = subprocess.Popen(
                command,
                cwd=folder,
                env=environment,
                stdin=stdin or subprocess.DEVNULL,
                stdout=stdout or log,
                stderr=log,
                start_new_session=True,
            )
        except OSError as error:
            raise RunError(f"Cannot start {command[0]} ({error.strerror}). Install it again.") from error
        try:
            status = process.wait(timeout)
        except subprocess.TimeoutExpired:
            status = None
        finally:
            if process.returncode is None:
                _kill_with_children(process)
        log.seek(0)
        text = log.read().decode(errors="replace").replace("\r\n", "\n").strip()
    if status is None:
        raise TimeLimitError(f"{command[0]} did not finish in {timeout:g} s, and was stopped.", text)
    return status, text


def _kill_with_children(process: subprocess.Popen[bytes]) -> None:
    """omc starts CMake, which starts C compilers."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True, check=False)
    else:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()
