import warnings

import pytest

import cosim

GUARD = """
import cosim

class Guard(cosim.Controller):
    def setup(self, context):
        self.event = context.event

    def step(self, time, inputs):
        self.event("TICKED".lower(), "A kind that is put together")
        if time > 100:
            self.event("tripped", "It never comes to this")
        return {}
"""


def count(kind):
    scenario = {"step": 1, "duration": 1, "components": {"guard": {"type": "guard.py:Guard"}}}
    return cosim.run(scenario | {"kpis": {"n": {"reduce": "count", "of": kind}}})


@pytest.mark.parametrize("kind", ["tripped", "ticked", "solver_failed"])
def test_a_misspelt_kind_draws_a_warning_and_the_right_one_none(kind, write):
    write("guard.py", GUARD)
    with warnings.catch_warnings(action="error"):
        count(kind)
    with pytest.warns(UserWarning, match=f"kpis.n: no event of the kind '{kind[:-2]}x'.*Did you mean '{kind}'"):
        count(kind[:-2] + "x")
