"""Couple a plant to Python controllers through a typed signal bus, and log the run.

`__init__.pyi` lists the public names. Each loads on first use, so that the command line starts at once.
"""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
__all__.remove("Environment")  # it needs an extra, which `from cosim import *` should not
