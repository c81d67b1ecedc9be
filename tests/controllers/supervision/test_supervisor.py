"""The state machine, on a puppet whose badness the test decides. A period is 100 steps, and trouble starts at 200."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from cosim_controllers import AdaptiveSupervisor, make_baseline
from cosim_controllers.identification.data import Series
from cosim_controllers.identification.plan import Training
from cosim_controllers.identification.scores import free_run_error
from cosim_controllers.mpc.tunable import Decision
from cosim_controllers.supervision import reidentification, supervisor
from cosim_controllers.supervision.qlearning import Learning
from cosim_controllers.supervision.reidentification import Candidate, Experiment, Identification

import cosim

TRAINING = Training(iterations=20, window=20, washout=5, batch=8)


@pytest.fixture
def run(puppet, write):
    plan = write(
        "plan.toml", 'window = 5\nsignals.badness = "1"\nfeatures.level = { of = "badness", worse = "higher" }'
    )
    make_baseline(plan, [cosim.run({"step": 1, "duration": 2000}, components={"puppet": puppet})]).save("b.json")

    def run_with(badness, periods, extra=None, identify=True, **rules):
        puppet.badness = lambda time, knob: badness(time, knob) if time >= 200 else 0.0
        watcher = AdaptiveSupervisor(
            rules=supervisor.Rules(period=100, **rules),
            learning=Learning(method="gradient"),
            identification=Identification(duration=100, hold=(2, 5), training=TRAINING),
            identify=identify,
        )
        scenario = {
            "step": 1,
            "duration": 100 * periods,
            "components": {"monitor": {"type": "monitor", "baseline": "b.json"}},
        }
        return cosim.run(scenario, components={"supervisor": watcher, "controller": puppet, **(extra or {})})

    return run_with


@pytest.fixture
def better_model(monkeypatch):
    monkeypatch.setattr(
        supervisor, "retrain", lambda model, *_: Candidate(replace(model, provenance={"new": 1}), 1, 0.1)
    )


def course(log):
    return [event.kind for event in log.events if event.source == "supervisor"]


def test_trouble_that_passes_starts_nothing(run):
    log = run(lambda time, knob: 10 * (time % 300 < 200), periods=12)
    assert log["degraded"].mean() > 0.4
    assert course(log) == []


def test_it_waits_tunes_until_acceptable_and_stops(run, puppet):
    log = run(lambda time, knob: 10 * max(2 - knob, 0), periods=12)
    assert course(log) == ["alarm", "tuning_started", "tuning_update", "tuning_update", "recovered"]
    alarm = next(event for event in log.events if event.kind == "alarm")
    assert (alarm.time, "level is" in alarm.message, puppet.knob) == (499, True, 2)
    assert log["supervisor.state"][[498, 499, 698, 699]].tolist() == [0, 1, 1, 0]


def test_an_update_that_makes_things_worse_is_rolled_back(run, puppet):
    log = run(lambda time, knob: 10 + 5 * knob, periods=30, identify=False)
    assert course(log)[:5] == ["alarm", "tuning_started", "tuning_update", "tuning_rolled_back", "tuning_update"]
    assert (course(log)[-2:], course(log).count("alarm"), puppet.knob) == (["tuning_stalled", "gave_up"], 1, 0)


def test_a_stall_leads_to_identification_which_resets_the_tuning(run, puppet, better_model):
    log = run(lambda time, knob: 0 if puppet.model.provenance else 10, periods=14)
    assert course(log)[-4:] == ["tuning_stalled", "identification_started", "model_replaced", "recovered"]
    assert (course(log).count("tuning_update"), puppet.knob, puppet.imposed) == (3, 0, None)


def test_if_nothing_helps_it_keeps_the_best_controller_and_does_not_loop(run, puppet, better_model):
    log = run(lambda time, knob: (30 if puppet.model.provenance else 20) - 0.1 * knob, periods=60)
    kinds = course(log)
    assert (kinds.count("identification_started"), kinds.count("gave_up"), kinds[-1]) == (1, 1, "gave_up")
    assert (puppet.model.provenance, puppet.knob, log["supervisor.state"][-1]) == ({}, 3, 3)


def test_a_model_that_is_no_better_on_unseen_data_is_not_used(run, puppet):
    model = puppet.model
    log = run(lambda time, knob: 10, periods=12, max_updates=0)  # its signals are noise, which nothing predicts
    assert course(log) == ["alarm", "identification_started", "model_rejected", "gave_up"]
    assert puppet.model is model


def test_without_pytorch_it_says_so_at_the_start(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    log = run(lambda time, knob: 10, periods=10)
    assert (log.events[0].time, "PyTorch" in log.events[0].message, course(log)[-1]) == (0, True, "gave_up")


def test_saving_and_restoring_at_every_step_changes_nothing(run, puppet, better_model):
    class Restorer(cosim.Supervisor):
        inputs = {"supervisor.state": None}

        def setup(self, context):
            self.others = [context.components[name] for name in ("supervisor", "monitor")]
            self.context = context

        def step(self, time, inputs):
            for other in self.others if time % 37 == 0 else []:
                state = other.get_state()
                other.setup(replace(self.context, name=type(other).__name__, event=other._event))
                other.set_state(state)

    log = run(lambda time, knob: 0 if puppet.model.provenance else 10, periods=14, extra={"restorer": Restorer()})
    times = {event.kind: event.time for event in log.events}
    assert [times[kind] for kind in ("alarm", "tuning_stalled", "model_replaced", "recovered")] == [499, 799, 899, 999]


def test_the_experiment_stays_in_bounds_and_yields_to_a_violation():
    settings = Identification(duration=500, hold=(1, 3), amplitude=0.25, max_violation=0.2)
    experiment = Experiment(settings, cosim.Context("supervisor", 1, 500, 0, {}, print))
    experiment.start(0)

    def controls(step, violation):
        return experiment.controls(step, Decision(None, None, *np.array([[66.0], [65], [85]]), 0, violation, None))

    values = np.concatenate([controls(step, 0.1) for step in range(400)])
    assert values.min() == 65 and 70.5 < values.max() <= 71
    assert [controls(400 + i, v) is None for i, v in enumerate([0.3, 0.1, 0, 0.1])] == [True, True, False, False]


def test_retraining_learns_the_new_range_and_keeps_the_old(puppet):
    def series(low, high, seed):
        inputs = np.random.default_rng(seed).uniform(low, high, (400, 2))
        before = np.roll(inputs[:, :1], 1)
        return Series(inputs, np.repeat(np.abs(before), 3, axis=1))

    old, new, settings = (
        series(-2, 0, 0),
        series(0, 2, 1),
        Training(iterations=250, window=8, washout=2, learning_rate=0.03),
    )
    first = reidentification.retrain(puppet.model, [], old, 50, settings, np.random.default_rng(0)).model
    kept, forgot = (
        reidentification.retrain(first, data, new, 50, settings, np.random.default_rng(0)) for data in ([old], [])
    )
    assert kept.new_error < 0.2 * kept.old_error
    unseen_old = series(-2, 0, 2)
    assert free_run_error(kept.model, unseen_old, 2) < 0.3 * free_run_error(forgot.model, unseen_old, 2)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"supervisor.controller": "meter"}, "'meter' is not a controller that can be tuned"),
        ({"supervisor.monitor": "monitr"}, "Did you mean 'monitor'"),
        ({"supervisor.learning.parameters": ["back_off_flwo"]}, "Did you mean 'back_off_flow'"),
        ({"supervisor.identification.duration": "3h"}, "Lengthen the duration"),
        ({"supervisor.rules.persistance": 1}, "Did you mean 'persistence'"),
        ({"controller.parameters.linear": 1}, r"of shape \(19,\)"),
    ],
)
def test_wrong_settings_are_refused(overrides, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.run("aroma/supervised", overrides=overrides)
