"""Finding a prediction model's state from measurements, by a `kalman` filter or over a `moving_horizon`.

Both work on a `process`: the model with its noise, and with the disturbances that make control free of offset.

It may use `models` and `support`.
"""
