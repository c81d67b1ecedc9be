"""CasADi functions compiled to C and called on NumPy arrays without a copy."""

import re
from collections.abc import Sequence

import casadi as ca
import numpy as np

import cosim
from cosim_controllers.gru import Array

# CasADi's own dense product runs across the memory order and cannot be vectorised.
_MATRIX_PRODUCT = """\
void casadi_mtimes_dense(const casadi_real* restrict x, casadi_int rows, casadi_int inner,
    const casadi_real* restrict y, casadi_int columns, casadi_real* restrict z, casadi_int transposed) {
  for (casadi_int c = 0; c < columns; ++c)
    if (transposed)
      for (casadi_int k = 0; k < inner; ++k)
        for (casadi_int r = 0; r < rows; ++r) z[k + c*inner] += x[r + k*rows] * y[r + c*rows];
    else
      for (casadi_int k = 0; k < inner; ++k)
        for (casadi_int r = 0; r < rows; ++r) z[r + c*rows] += x[r + k*rows] * y[k + c*inner];
}
"""


class Compiled:
    """Fill `inputs`, call, and read `outputs`. A matrix appears transposed, as CasADi stores it by columns."""

    def __init__(self, name: str, inputs: Sequence[ca.MX], outputs: Sequence[ca.MX]) -> None:
        generator = ca.CodeGenerator(f"{name}.c")
        generator.add(ca.Function(name, inputs, [ca.densify(output) for output in outputs]))
        source = re.sub(r"void casadi_mtimes_dense\(.*?\n}\n", _MATRIX_PRODUCT, generator.dump(), count=1, flags=re.S)
        self._function = ca.external(name, str(cosim.compile_c(source)))
        self._buffer, self._evaluate = self._function.buffer()
        self.inputs, self.outputs = [_array(x) for x in inputs], [_array(y) for y in outputs]
        for number, array in enumerate(self.inputs):
            self._buffer.set_arg(number, array.reshape(-1).data)
        for number, array in enumerate(self.outputs):
            self._buffer.set_res(number, array.reshape(-1).data)

    def __call__(self) -> list[Array]:
        self._evaluate()
        return self.outputs


def _array(symbol: ca.MX) -> Array:
    return np.zeros((symbol.size2(), symbol.size1()))
