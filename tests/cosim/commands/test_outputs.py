"""What a command refuses to write over, even with --overwrite, and how it ends after Ctrl-C."""

import contextlib
import subprocess
import sys
from pathlib import Path

import pytest

SIMULATE = "simulate Lag.mo --step 1 --duration 2 --inputs"


@pytest.fixture
def files(write, cli):
    write("Lag.mo", "model Lag\n input Real u;\n Real x(start=0, fixed=true);\nequation\n der(x) = u - x;\nend Lag;")
    write("u.dat", "time,u\n0,1\n")
    write("base.cfg", 'step = 1\nduration = 2\ncomponents.t = { type = "table", file = "u.dat" }')
    write("s.toml", 'extends = "base.cfg"')
    assert cli("run", "s.toml", "--output", "old.h5")[0] == 0
    with contextlib.suppress(OSError):  # Windows asks for a privilege
        Path("link.h5").symlink_to("u.dat")
    for name in ("kept.h5", "kept.csv", "kept.fmu", "page.html"):
        write(name, "precious").chmod(0o444)
    return {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("build Lag.mo --output Lag.mo", "own inputs"),
        (f"{SIMULATE} u.dat --output u.dat", "own inputs"),
        (f"{SIMULATE} old.h5 --output old.h5", "own inputs"),
        ("run s.toml --output s.toml", "own inputs"),
        ("run s.toml --output base.cfg", "own inputs"),
        ("run s.toml --output link.h5", "own inputs"),
        ("report old.h5 --output old.h5", "own inputs"),
        ("export old.h5 ./old.h5", "own inputs"),
        ("run s.toml --output kept.h5", "read-only"),
        ("run s.toml --output page.h5", "read-only"),
        ("export old.h5 kept.csv", "read-only"),
        ("build Lag.mo --output kept.fmu", "read-only"),
        ("run s.toml --output result.csv", "`cosim export` then makes a table"),
        ("run s.toml --output result.html", "Name it result.h5"),
        ("report old.h5 --output result.pdf", "Name it result.html"),
        ("build Lag.mo --output Other.mo", "Name it Other.fmu"),
    ],
)
def test_nothing_is_lost_or_misnamed(command, words, files, cli):
    if "link.h5" in command and not Path("link.h5").is_symlink():
        pytest.skip("this system makes no symbolic links")
    status, printed = cli(*command.split(), "--overwrite")
    assert (status, words in printed) == (2, True), printed
    assert {path: path.read_bytes() for path in Path().iterdir()} == files


def test_a_read_only_log_is_not_resumed(files, cli):
    Path("old.h5").chmod(0o444)
    assert "read-only" in cli("run", "s.toml", "--output", "old.h5", "--resume", "--duration", "5")[1]
    assert Path("old.h5").read_bytes() == files[Path("old.h5")]


@pytest.mark.parametrize("module", ["lazy_loader", "typer", "h5py"])
def test_ctrl_c_while_the_command_loads_shows_no_traceback(module):
    program = f"""
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(lambda event, args: event == "import" and args[0] == "{module}" and signal.raise_signal(signal.SIGINT))
from cosim.commands.main import main
main(["run", "tanks"])
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert (ended.returncode, "Traceback" in ended.stderr) == (130, False)
