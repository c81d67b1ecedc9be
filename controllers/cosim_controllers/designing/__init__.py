"""`cosim design`. `workflow` runs the stages, and keeps what they find in a `journal`.

`reading` checks the user's scenario, and with a `survey` of it makes the `task`. `rig` drives its plant. The stages are
`probing`, `experiment`, `modelling` and `refining`, `tuning` (of `knobs`, by `trials`, beside a `rival`) and
`watching`. After a last `comparison`, `scenario_files` and `report` write the `result` out.

It may use every folder but `commands`.
"""
