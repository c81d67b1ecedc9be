"""Finding a prediction model's state from measurements.

It may use `models` and `support`.
"""
