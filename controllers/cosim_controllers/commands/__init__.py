"""This package's commands, each a thin layer over a Python call.

It may use every other folder.
"""
