"""SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenvectors of each weight matrix's gradients.

The gradients of a small recurrent network are strongly correlated, which Adam cannot see. The rotations cost little
beside a pass through time, and save most of the passes.
"""

from collections.abc import Iterable

import torch

_MOMENTUM, _MEMORY = 0.9, 0.98
_STEPS_IN_A_BASIS = 5


class Soap:
    def __init__(self, weights: Iterable[torch.Tensor]) -> None:
        self._matrices, self._steps = [_Matrix(tensor) for tensor in weights], 0

    def step(self, rate: float) -> None:
        self._steps += 1
        unbiased = rate * (1 - _MEMORY**self._steps) ** 0.5 / (1 - _MOMENTUM**self._steps)
        with torch.no_grad():
            for matrix in self._matrices:
                matrix.step(unbiased, renew=self._steps < _STEPS_IN_A_BASIS or self._steps % _STEPS_IN_A_BASIS == 0)


class _Matrix:
    """A vector counts as one column."""

    def __init__(self, tensor: torch.Tensor) -> None:
        self._tensor, shape = tensor, (len(tensor), tensor.numel() // len(tensor))
        self._mean, self._square = torch.zeros(shape), torch.zeros(shape)
        self._scatters, self._bases = [torch.zeros(n, n) for n in shape], [torch.eye(n) for n in shape]

    def step(self, rate: float, renew: bool) -> None:
        assert self._tensor.grad is not None
        gradient = self._tensor.grad.reshape(self._mean.shape)
        for scatter, side in zip(self._scatters, (gradient, gradient.T), strict=True):
            scatter.lerp_(side @ side.T, 1 - _MEMORY)
        if renew:
            old, self._bases = self._bases, [torch.linalg.eigh(s.double())[1].float() for s in self._scatters]
            rows, columns = ((new.T @ before).square() for new, before in zip(self._bases, old, strict=True))
            self._square = rows @ self._square @ columns.T
        left, right = self._bases
        self._mean.lerp_(gradient, 1 - _MOMENTUM)
        self._square.lerp_((left.T @ gradient @ right).square(), 1 - _MEMORY)
        move = left @ (left.T @ self._mean @ right / (self._square.sqrt() + 1e-8)) @ right.T
        self._tensor.sub_(move.reshape(self._tensor.shape), alpha=rate)
