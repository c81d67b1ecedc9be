"""Prediction models. `base` is the protocol, and `gru`, `linear` and `modelica` are the kinds that ship.

`files` reads any of them, `quality` judges their scores, and `integration` steps a differential equation.

It may use `support`.
"""
