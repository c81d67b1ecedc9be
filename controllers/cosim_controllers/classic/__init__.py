"""Controllers that need no model: a PID and a schedule.

It may use `support`.
"""
