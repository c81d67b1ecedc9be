"""Rumoca's values held against the source, where they use a redeclared class."""

import casadi as ca
import numpy as np

from cosim.modelica.reading.redeclarations import refuse_misread
from cosim.modelica.translating import arrays
from cosim.modelica.translating.symbols import column, substitute, symbols_in
from cosim.modelica.translating.variables import Variables


def check_redeclared(variables: Variables) -> None:
    """They must agree for the default parameters, and for others that a user may set."""
    random, defaults = np.random.default_rng(0), variables.symbols.defaults
    for token, rumocas, own in variables.flat.doubtful_values():
        sides = [arrays.scalars(variables.translate(node)) if node else [] for node in (rumocas, own)]
        if len(sides[0]) != len(sides[1]) or not all(isinstance(each, ca.SX) for side in sides for each in side):
            refuse_misread(token)
        both = ca.horzcat(*map(column, sides))
        usual = {name: defaults.get(name, 1.0) for name in symbols_in(both)}
        other = {name: value * random.uniform(1, 1.1) + random.uniform(0, 0.1) for name, value in usual.items()}
        for values in (usual, other):
            got, wanted = ca.evalf(substitute(both, values)).full().T
            if not np.allclose(got, wanted, rtol=1e-12, atol=0, equal_nan=True):
                refuse_misread(token)
