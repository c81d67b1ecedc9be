"""Identifying a prediction model: `workflow` gathers `data`, has `training` fit a GRU to it, and scores the result.

It may use `estimation`, `models` and `support`.
"""
