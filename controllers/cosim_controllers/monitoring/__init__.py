"""Monitoring: `features` over windows, a `baseline` of them, and a `judge` of new ones, online or offline.

For a supervisor, `evidence` gathers the errors of `prediction`, screens the `sensors` and sums scores in a `cusum`.
`diagnosis` finds their cause. `conditions` tells a run when its baseline does not fit.

It may use `estimation`, `models` and `support`.
"""
