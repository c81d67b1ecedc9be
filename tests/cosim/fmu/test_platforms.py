"""What differs between processors and between systems."""

import struct
import subprocess
import sys
from pathlib import Path

import fmpy
import numpy as np
import pytest

import cosim
from cosim.fmu import binary
from cosim.fmu.processors import own_processor, processor_of

SOLUTION = -np.expm1(-np.arange(5))
windows = pytest.mark.skipif(sys.platform != "win32", reason="a matter of Windows alone")


def elf(machine):
    return b"\x7fELF\x02\x01\x01" + bytes(9) + struct.pack("<HH", 3, machine)


def pe(machine):
    return b"MZ" + bytes(58) + struct.pack("<I", 128) + bytes(64) + b"PE\0\0" + struct.pack("<H", machine)


@pytest.mark.parametrize(
    ("header", "processor"),
    [
        (elf(62), "x86_64"),
        (elf(183), "aarch64"),
        (pe(0x14C), "x86"),
        (pe(0xAA64), "aarch64"),
        (struct.pack("<II", 0xFEEDFACF, 0x01000007), "x86_64"),
        (struct.pack("<II", 0xFEEDFACF, 0x0100000C), "aarch64"),
        (struct.pack(">II", 0xCAFEBABE, 2), None),
        (b"MZ", None),
    ],
)
def test_a_header_tells_the_processor(header, processor):
    assert processor_of(header) == processor


def test_what_is_compiled_here_is_for_this_processor(probe_binary):
    assert processor_of(probe_binary(2)) == own_processor()


@pytest.mark.skipif(sys.platform != "linux", reason="FMPy has CVODE for Apple's ARM")
def test_an_fmu_that_is_built_on_arm_runs_there_without_cvode(data):
    """As FMPy and OpenModelica do, we put ARM's binary into the folder that is Intel's elsewhere."""
    code = f"""
import platform, sys
platform.machine = lambda: "aarch64"
import cosim
for interface in ("cs", "me"):
    cosim.simulate({str(data / "Lag.mo")!r}, step=1, duration=4, interface=interface, output=interface + ".h5")
assert "scipy.integrate" in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
    for interface in ("cs", "me"):
        np.testing.assert_allclose(cosim.Log(f"{interface}.h5")["y"], -np.expm1(-np.arange(5) / 2), atol=5e-5)


@pytest.mark.parametrize(("machine", "theirs", "ours"), [(62, "x86_64", "aarch64"), (183, "aarch64", "x86_64")])
def test_a_binary_for_another_processor_gives_way_to_sources(probe, simulate, data, monkeypatch, machine, theirs, ours):
    monkeypatch.setattr(binary, "own_processor", lambda: ours)
    with pytest.raises(cosim.InputError, match=rf"{fmpy.platform}/probe\.\w+ is for {theirs} processors, not {ours}"):
        simulate(probe(files={"binary": elf(machine)}))
    files = {"binary": elf(machine), "sources/all.c": "#define FMI 2\n" + (data / "probe.c").read_text()}
    np.testing.assert_allclose(simulate(probe(files=files))["x"], SOLUTION)


@windows
def test_the_probe_notices_memory_from_another_c_runtime(probe, simulate, monkeypatch):
    """So every other test of FMI 2 shows that it gets the right one."""
    simulate(probe())
    others = [fmpy.cdll.msvcrt, fmpy.cdll.ucrtbase]
    refusals = 0
    for runtime in others:
        monkeypatch.setattr("cosim.fmu.library.Library.allocator", lambda _, c=runtime: (c.calloc, c.free))
        try:
            simulate("probe.fmu")
        except cosim.InputError:
            refusals += 1
    assert refusals == 1


@windows
@pytest.mark.parametrize("has_cvode", [False, True])
def test_a_crash_at_the_close_costs_no_result_and_openmodelicas_is_avoided(probe, simulate, has_cvode):
    files = {"resources/probe_flags.json": '{"s": "cvode"}'} if has_cvode else {}
    fmu = probe(edits={'"tests"': '"OpenModelica Compiler 1.26"'}, files=files)
    log = simulate(fmu, "crashes_when_freed", interface="cs", max_step=1)
    np.testing.assert_allclose(log["x"], SOLUTION)
    assert (log.status, Path("freed").exists()) == ("completed", not has_cvode)


@pytest.mark.parametrize(("isolate", "can_divert"), [(False, True), (True, True), (False, False)])
def test_what_openmodelica_prints_is_heard_on_any_system(probe, simulate, monkeypatch, capfd, isolate, can_divert):
    if not can_divert:
        monkeypatch.setattr("cosim.fmu.printing._memory", lambda: None)
    fmu = probe(edits={'"tests"': '"OpenModelica Compiler 1.26"'})
    log = simulate(fmu, "prints_its_end", {"at": 2.5}, isolate=isolate)
    assert (log.status, len(log.time)) == ("stopped", 3)
    assert "batch done" in log.error
    assert [event.message for event in log.events].count("printed: Modelica Terminate: batch done!") == 1
    assert capfd.readouterr() == ("", "")
