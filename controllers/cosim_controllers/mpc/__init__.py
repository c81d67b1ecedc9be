"""Model predictive control: `controller` is the component, `problem` what it solves, `sqp` and `ipopt` the solvers.

`sqp` takes its steps from `subproblem`, which takes its derivatives from `rollout`. Those two have a C file each.
`tracking` is a ready-made `objective`, and `tunable` is what a supervisor may change.

It may use `estimation`, `models` and `support`.
"""
