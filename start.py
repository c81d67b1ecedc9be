"""Run cosim from a clone, in an environment of its own under .venv.

python start.py            a day of the AROMA network under MPC, with a log and a report
python start.py test       the tests; further arguments go to pytest
python start.py install    only the environment, with the development tools
python start.py ARGUMENTS  any other cosim command
"""

import hashlib
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(extra: str) -> None:
    """Install the clone, unless that was done for this very pyproject.toml and place."""
    wanted = hashlib.sha256(bytes(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    stamp = ENVIRONMENT / f"cosim-{extra or 'base'}.stamp"
    if PYTHON.exists() and stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing into {ENVIRONMENT} (needed once) ...", flush=True)
    if not (PYTHON.exists() and any(PYTHON.parent.glob("pip*"))):
        try:
            venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
        except (subprocess.CalledProcessError, SystemExit):
            sys.exit("Python cannot make an environment here. On Debian or Ubuntu: sudo apt install python3-venv")
    command = [str(PYTHON), "-m", "pip", "install", "--quiet", "--editable", f".[{extra}]" if extra else "."]
    if subprocess.call(command, cwd=ROOT):
        sys.exit("The installation failed; pip says why above.")
    stamp.write_text(wanted)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036 - this file is the first that an old Python meets
        sys.exit("cosim needs Python 3.11 or later.")
    command, *rest = arguments or ["run", "aroma"]
    has_compiler = os.environ.get("CC") or any(map(shutil.which, ("cc", "gcc", "clang")))
    install("dev" if command in ("test", "install") else "" if has_compiler else "zig")
    if command == "install":
        return 0
    module = (
        ["pytest", "--numprocesses=auto", "--maxprocesses=4", *rest] if command == "test" else ["cosim", command, *rest]
    )
    with subprocess.Popen([str(PYTHON), "-m", *module], cwd=ROOT if command == "test" else None) as child:
        while child.returncode is None:
            try:
                child.wait()
            except KeyboardInterrupt:  # the child got it too, and is closing its log
                continue
    return child.returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
