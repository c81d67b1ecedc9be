"""Prediction models: each kind's equations, its file and its C kernel.

It may use `support`.
"""
