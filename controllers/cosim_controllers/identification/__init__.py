"""Identifying a prediction model. `workflow` gathers `data` as segments, has a model fitted, and takes its `scores`.

`subspace` fits a linear model, `training` a GRU (with Adam or `soap`), and `parameters` those of a model's equations.
`report` draws it.

It may use `estimation`, `models` and `support`.
"""
