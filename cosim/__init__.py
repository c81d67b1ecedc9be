"""Couple a plant to Python controllers through a typed signal bus, and log the run.

`__init__.pyi` lists the public names. Each loads on first use, so that the command line starts at once.
"""


def __getattr__(name):
    """Even the loader waits for the first use, since Ctrl-C shows a traceback until the command line has begun."""
    import lazy_loader

    load, listed, names = lazy_loader.attach_stub(__name__, __file__)
    names.remove("Environment")  # it needs an extra, which `from cosim import *` should not
    globals().update(__getattr__=load, __dir__=listed, __all__=names)
    return names if name == "__all__" else load(name)


def __dir__():
    return __getattr__("__all__")
