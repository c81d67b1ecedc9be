"""The supervisor knows a model only by the protocol."""

import numpy as np
import pytest
from cosim_controllers import EquationModel, load_model
from cosim_controllers.identification.data import Series
from cosim_controllers.identification.plan import Training
from cosim_controllers.supervision.reidentification import obstacle, retrain

import cosim


def weak_lag():
    log = cosim.run("lag/excitation", duration="3h", overrides={"plant.parameters.gain": 0.7})
    return log["u"][:, None], log["y.measured"][:, None]


def test_a_linear_model_is_fitted_again_tuned_and_replaced_in_a_running_loop():
    old, rows = load_model("lag/model.json"), Series(*weak_lag())
    candidate = retrain(old, [], rows, 200, Training(), np.random.default_rng(0))
    assert candidate.new_error < candidate.old_error / 10

    class Meddler(cosim.Supervisor):
        def setup(self, context):
            self.mpc = context.components["controller"]

        def step(self, time, inputs):
            if time == 1500:
                seen = self.mpc.decision()
                self.mpc.replace_model(candidate.model, [seen.inputs] * 50, [seen.outputs] * 50)
                self.mpc.set_parameters({"back_off_ceiling": 7.0})
                self.mpc.set_state(self.mpc.get_state())
            if time == 3000:
                self.gradient = self.mpc.value_gradient(["back_off_ceiling"])["back_off_ceiling"]

    keys, meddler = {"plant.parameters.gain": 0.7, "controller.offset_free": False}, Meddler()
    log = cosim.run("lag", duration="55min", overrides=keys, components={"meddler": meddler})
    assert log["y"][-30:].mean() == pytest.approx(58, abs=0.2)
    assert meddler.gradient > 2 * 2 * 20  # each step that the moves reach is 2 below its set point


def test_equations_are_fitted_again_only_in_the_parameters_that_were_fitted():
    model, (u, y) = EquationModel("lag").at_step(10), weak_lag()
    assert "no fitted parameters" in obstacle(model)
    model.provenance = {"fitted": {"gain": 1.0}}
    candidate = retrain(model, [], Series(np.hstack([u, 0 * u]), y), 200, Training(), np.random.default_rng(0))
    assert candidate.model.provenance["fitted"] == pytest.approx({"gain": 0.7}, rel=0.01)
