"""Model predictive control: `controller` is the component, and `problem` is what it solves.

A problem is made of the `formulas` of an `objective` (such as `tracking`) without their `kinks`, the `ranges` of the
moves, and the terms of `tuning`. `solvers` chooses among `quadratic`, `sqp`, `fatrop` and `ipopt`, and `discrete`
searches whole numbers with them. `sqp` takes its steps from `subproblem`, which takes its derivatives from `rollout`;
those two have a C file each. `watch` tells of limits that cannot be met. `tunable` is what a supervisor may change,
and `sensitivity` how that moves the cost.

It may use `estimation`, `models` and `support`.
"""
