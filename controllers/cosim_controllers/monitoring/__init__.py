"""Monitoring: `features` over windows, a `baseline` of them, and a `judge` of new ones, online or offline.

It may use `estimation`, `models` and `support`.
"""
