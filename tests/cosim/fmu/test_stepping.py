"""Both interfaces against the probe's solution, whatever it does on the way."""

import signal
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim.fmu.jacobian import SparseJacobian

OPENMODELICA = {'generationTool="tests"': 'generationTool="OpenModelica Compiler"'}
CS_ONLY = {"<ModelExchange ": "<!-- ", "/>\n<CoSimulation": "-->\n<CoSimulation"}


def messages(log, kind):
    return " ".join(event.message for event in log.events if event.kind == kind)


def assert_solved(log, atol=1e-5):
    np.testing.assert_allclose(log["x"], -np.expm1(log.time[0] - log.time), atol=atol)


def test_the_probe_is_valid_and_solved(probe, fmi, interface, simulate):
    log = simulate(probe(fmi), interface=interface)
    assert_solved(log, 1e-4)
    assert messages(log, "warning") == ""


@pytest.mark.parametrize("behaviour", ["discards", "stops_short", "returns_early"])
@settings(max_examples=10)
@given(limit=st.floats(0.01, 2))
def test_an_unfinished_step_is_finished(probe, simulate, behaviour, limit):
    for fmi in [3] if behaviour == "returns_early" else [2 + int(limit * 1000) % 2]:
        log = simulate(probe(fmi), behaviour, {"limit": limit}, duration=2)
        assert_solved(log, 1e-12)
        assert messages(log, "warning").count("discarded") == (limit < 1 and behaviour != "returns_early")


def test_an_fmu_that_gets_no_further_fails(probe, fmi, simulate):
    with pytest.raises(cosim.RunError, match=r"t = 0 s: probe\.fmu: it discarded every step"):
        simulate(probe(fmi), "refuses")
    with pytest.raises(cosim.RunError, match="keeps returning early"):
        simulate(probe(3), "returns_early", {"limit": 0})


def test_a_fixed_step_is_never_varied(probe, simulate):
    fmu = probe(edits={'StepSize="true"': 'StepSize="false"'})
    with pytest.raises(cosim.RunError, match=r"cannot vary its step.*max_step"):
        simulate(fmu, "discards")
    with pytest.raises(cosim.InputError, match="warm_up must be a multiple"):
        simulate(fmu, warm_up=1.5)
    assert_solved(simulate(fmu, "discards", max_step=0.3))


def test_a_step_that_is_no_multiple_of_the_fmus_own_is_flagged(probe, simulate):
    fmu = probe(3, {"<CoSimulation ": '<CoSimulation fixedInternalStepSize="0.1" '})
    assert "no multiple" in messages(simulate(fmu, step=0.25), "warning")
    assert messages(simulate(fmu, step=0.3, duration=0.9), "warning") == ""


@pytest.mark.parametrize(("at", "last"), [(2, 2), (2.5, 2)])
def test_a_request_to_terminate_keeps_every_true_row(probe, fmi, interface, simulate, at, last):
    log = simulate(probe(fmi), "terminates", {"at": at}, interface=interface)
    assert (log.status, log.time[-1]) == ("stopped", last)
    assert messages(log, "warning").count(f"asked to terminate at t = {at} s") == 1
    assert_solved(log, 1e-4)


def test_a_failure_has_the_fmus_words(probe, fmi, interface, simulate):
    with pytest.raises(cosim.RunError, match=r"t = 2 s: probe\.fmu: .*error.*the valve is stuck"):
        simulate(probe(fmi), "fails", interface=interface)
    assert "error: the valve is stuck" in messages(cosim.Log("run.h5"), "fmu_message")


def test_messages_need_not_be_utf8_and_do_not_flood(probe, fmi, simulate):
    said = [event for event in simulate(probe(fmi), "talks").events if event.kind == "fmu_message"]
    assert (said[0].time, said[0].message) == (2, "warning: 20 \ufffdC at 100%s")
    assert len(said) == 2 * 101


@pytest.mark.parametrize("step", [0.1, 0.3])
@pytest.mark.usefixtures("each_solver")
def test_time_events_on_communication_points(probe, fmi, simulate, write, step):
    """The probe's sample times drift to either side of the run's. Each sample still belongs to its own row."""
    table = write("u.csv", "time,u\n" + "".join(f"{k * step:.1f},{k}\n" for k in range(41)))
    log = simulate(probe(fmi), step=step, duration=f"{40 * step:.1f}", inputs=table, interface="me")
    assert log["sampled"].tolist() == [0, *range(40)]


@pytest.mark.usefixtures("each_solver")
def test_a_step_event_is_met_within_the_step(probe, fmi, simulate):
    frozen = simulate(probe(fmi), "freezes", interface="me", max_step=0.001)["x"][1:]
    assert np.all((frozen > 0.01) & (frozen < 0.0111))


def test_the_fmus_clock_is_the_runs(probe, fmi, interface, simulate):
    log = simulate(probe(fmi), start=100, warm_up=1.5, interface=interface)
    np.testing.assert_allclose(log["clock"], [100, 101, 102, 103, 104], rtol=1e-12)
    np.testing.assert_allclose(log["x"], -np.expm1(98.5 - log.time), atol=1e-4)


def test_simulate_starts_when_the_fmu_suggests(probe, simulate):
    fmu = probe(edits={"<ModelVariables>": '<DefaultExperiment startTime="7"/><ModelVariables>'})
    assert simulate(fmu)["clock"][0] == 7
    assert "suggests a start at 7 s" in messages(simulate(fmu, start=0), "note")


@pytest.mark.parametrize(
    ("edits", "asked", "taken", "kind"),
    [({}, "auto", "me", "note"), ({}, "cs", "cs", "warning"), (CS_ONLY, "auto", "cs", "warning")],
)
def test_a_single_euler_step_is_avoided(probe, simulate, edits, asked, taken, kind):
    log = simulate(probe(edits=OPENMODELICA | edits), "euler", interface=asked)
    assert_solved(log, 2e-3)
    assert log.components["plant"]["interface"] == taken
    assert "Euler" in messages(log, kind)


@pytest.mark.parametrize(("version", "words"), [("1.24.5", "one Euler step"), ("v1.25.0-cmake", "1,000 steps")])
def test_openmodelicas_own_solver_is_taken_only_on_request(probe, simulate, version, words):
    tool = {'generationTool="tests"': f'generationTool="OpenModelica Compiler {version}"'}
    fmu = probe(edits=tool, files={"resources/probe_flags.json": '{"s": "cvode"}'})
    assert simulate(fmu).components["plant"]["interface"] == "me"
    assert words in messages(simulate(fmu, interface="cs"), "warning")


def test_an_fmu_that_changes_the_working_directory_is_put_back(probe, simulate, tmp_path):
    simulate(probe(), "moves")
    assert Path.cwd() == tmp_path


@pytest.mark.usefixtures("each_solver")
def test_ctrl_c_is_not_lost_inside_cvode(write, request):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    model = "model M output Real x(start=1); Real v; equation der(x) = v; der(v) = -1e8*x; end M;"
    fmu, hook = cosim.build(write("M.mo", model)), sys.unraisablehook
    for _ in range(5):
        timer = threading.Timer(0.05, signal.raise_signal, [signal.SIGINT])

        class Trigger(cosim.Controller):
            def step(self, time, inputs, start=timer.start):
                start()

        plant = {"type": "fmu", "source": fmu, "interface": "me"}
        with pytest.raises(KeyboardInterrupt):
            cosim.run({"step": 20, "duration": 20, "components": {"plant": plant}}, components={"trigger": Trigger()})
    assert sys.unraisablehook is hook


PI = "model PI input Real x; output Real u; Real z(start=0); equation der(z) = 2 - x; u = 3*(2 - x) + z; end PI;"


@pytest.mark.parametrize(("interface", "ahead"), [("auto", 0), ("cs", 1)])
def test_a_controller_answers_this_steps_inputs(probe, write, interface, ahead):
    plant = {"type": "fmu", "source": probe(), "hold": ["n_in", "flag_in", "text_in"]}
    controller = {"type": "fmu-controller", "source": write("PI.mo", PI), "interface": interface}
    log = cosim.run({"step": 0.1, "duration": 3, "components": {"plant": plant, "controller": controller}})
    x, z, wanted = 0.0, 0.0, []
    for _ in log.time:
        wanted.append(3 * (2 - x) + z + ahead * 0.1 * (2 - x))
        x, z = wanted[-1] + (x - wanted[-1]) * np.exp(-0.1), z + 0.1 * (2 - x)
    np.testing.assert_allclose(log["u"], wanted, atol=1e-5)


def test_a_sampled_controller_sees_the_input_of_its_own_instant(probe, fmi, write):
    table = {"type": "table", "file": write("u.csv", "time,u\n" + "".join(f"{k / 10},{k}\n" for k in range(31)))}
    hold = ["n_in", "flag_in", "text_in", *["v", "small"] * (fmi == 3)]
    controller = {"type": "fmu-controller", "source": probe(fmi), "hold": hold}
    log = cosim.run({"step": 0.1, "duration": 3, "components": {"table": table, "controller": controller}})
    assert log["sampled"].tolist() == list(range(31))


@pytest.mark.usefixtures("each_solver")
def test_many_restarts_do_not_add_up_to_an_error(write):
    model = "model M output Real x(start=1); Real v; equation der(x) = v; der(v) = -x; end M;"
    log = cosim.simulate(write("M.mo", model), step=0.02, duration=20, interface="me")
    np.testing.assert_allclose(log["x"], np.cos(log.time), atol=2e-4)


@pytest.mark.parametrize("claim", ["true", "false"])
@given(st.integers(0, 2**32))
def test_the_sparse_jacobian_is_right_whatever_is_declared(claim, seed):
    random = np.random.default_rng(seed)
    pattern = np.eye(40, dtype=bool) | (random.random((40, 40)) < 0.04)
    matrix, x, evaluations = pattern * random.uniform(1, 2, (40, 40)), random.uniform(1, 100, 40), []
    if claim == "false":
        matrix[0, np.flatnonzero(~pattern[0])[0]] = 1e3

    def evaluate(states):
        evaluations.extend(states)
        return states**2 @ matrix.T

    found = np.zeros((40, 40))
    SparseJacobian(pattern).fill(found, x, matrix @ x**2, np.ones(40), evaluate)
    np.testing.assert_allclose(found, 2 * matrix * x, rtol=1e-2, atol=1e-2 * np.abs(matrix @ x**2).max() * 1e-5)
    assert (len(evaluations) < 20) == (claim == "true")


def test_a_discard_with_no_state_to_go_back_to_fails_with_the_mend(probe, simulate):
    with pytest.raises(cosim.RunError, match=r"no saved state.*max_step"):
        simulate(probe(2), "discards", save_state=False)


@pytest.mark.parametrize("limit", [0.003, 0.02])
@pytest.mark.usefixtures("each_solver")
def test_a_discard_from_the_indicators_shortens_the_step(probe, simulate, limit):
    fmu = probe(2, {"<fmiModelDescription ": '<fmiModelDescription numberOfEventIndicators="1" '})
    assert_solved(simulate(fmu, "discards_indicator", {"limit": limit}, interface="me"), 1e-4)
    with pytest.raises(cosim.RunError, match="cannot get past t = 0 s"):
        simulate(fmu, "discards_indicator", {"limit": 0}, interface="me")


@given(
    steps=st.integers(1, 40), step=st.sampled_from(["0.1", "1/3", "0.7", "60"]), start=st.sampled_from([0, 0.3, 1e5])
)
@settings(max_examples=12)
def test_no_step_passes_the_stop_time(probe, simulate, steps, step, start):
    log = simulate(
        probe(), step=step, duration=cosim.seconds(step) * steps, start=start, max_step=cosim.seconds(step) / 3
    )
    assert (log.status, len(log.time)) == ("completed", steps + 1)


def test_an_fmu_that_ends_at_the_stop_time_has_completed(probe, fmi, interface, simulate):
    log = simulate(probe(fmi), "terminates", {"at": 4}, interface=interface)
    assert (log.status, messages(log, "warning")) == ("completed", "")
