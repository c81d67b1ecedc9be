"""From a scenario to a log. `run` reads the `scenario`, has `set_up` wire its components, and calls `run_into_log`.

`resume` and `branch` go on from an earlier log, once `catch_up` has brought the components to its row. `open_loop`
and `gym_environment` are two other ways to drive the same loop. `surroundings` answers a component's questions.
`fmu_forecast` is a disturbance that runs a copy of the plant ahead.

It may use `log`, `fmu` and the layers below them.
"""
