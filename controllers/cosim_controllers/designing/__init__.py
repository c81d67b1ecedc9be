"""`cosim design`. `workflow` runs the stages, and keeps what they find in a `journal`.

`task` reads the user's scenario, and `rig` drives its plant. The stages are `probing`, `experiment`, `modelling` and
`refining`, `tuning` (of `knobs`, by `trials`, beside a `rival`) and `watching`. After a last `comparison`,
`scenario_files` and `report` write the `result` out.

It may use every folder but `commands`.
"""
