"""Training GRU cells with PyTorch. Nothing else in the package imports it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch

import cosim
from cosim_controllers.identification.data import Series
from cosim_controllers.identification.plan import Training
from cosim_controllers.identification.soap import Soap
from cosim_controllers.models.base import Scale
from cosim_controllers.models.gru import Cell, GruModel
from cosim_controllers.support.arrays import Array


class TorchGru(torch.nn.Module):
    """The model in PyTorch, on scaled signals. The chain feeds forward, so each cell takes a whole sequence at once."""

    def __init__(self, model: GruModel) -> None:
        super().__init__()
        self.model = model
        cells = model.cells.values()
        self.grus = torch.nn.ModuleList(torch.nn.GRU(len(cell.inputs), cell.states) for cell in cells)
        self.readouts = torch.nn.ModuleList(torch.nn.Linear(cell.states, len(cell.outputs)) for cell in cells)
        with torch.no_grad():
            for name, tensors in self._tensors().items():
                for key, tensor in tensors.items():
                    tensor.copy_(torch.from_numpy(model.weights[name][key]))

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        """From inputs (time, batch, signal) to the outputs one step after each."""
        signals = dict(zip(self.model.inputs, inputs.unbind(-1), strict=True))
        for cell, gru, readout in zip(self.model.cells.values(), self.grus, self.readouts, strict=True):
            states, _ = gru(torch.stack([signals[name] for name in cell.inputs], -1))
            signals.update(zip(cell.outputs, readout(states).unbind(-1), strict=True))
        return torch.stack([signals[name] for name in self.model.outputs], -1)

    def to_model(self) -> GruModel:
        weights = {
            name: {key: tensor.detach().double().numpy().copy() for key, tensor in tensors.items()}
            for name, tensors in self._tensors().items()
        }
        return replace(self.model, weights=weights)

    def _tensors(self) -> dict[str, dict[str, torch.Tensor]]:
        return {
            name: dict(zip(cell.shapes, [*gru.parameters(), *readout.parameters()], strict=True))
            for (name, cell), gru, readout in zip(self.model.cells.items(), self.grus, self.readouts, strict=True)
        }


def random_weights(cells: dict[str, Cell], random: np.random.Generator) -> dict[str, dict[str, Array]]:
    return {
        name: {key: random.uniform(-1, 1, shape) / np.sqrt(cell.states) for key, shape in cell.shapes.items()}
        for name, cell in cells.items()
    }


def scaled(values: Array, scales: dict[str, Scale]) -> torch.Tensor:
    mean, spread = np.array([(scale.mean, scale.spread) for scale in scales.values()]).T
    return torch.from_numpy((values - mean) / spread).float()


def train(
    model: GruModel,
    data: Sequence[Series],
    settings: Training,
    random: np.random.Generator,
    progress: Callable[[int, int], None] | None = None,
) -> GruModel:
    """`model`, trained on from its weights to lower the free-run error over random windows of `data`."""
    inputs = scaled(np.concatenate([series.inputs for series in data]), model.inputs)
    outputs = scaled(np.concatenate([series.outputs for series in data]), model.outputs)
    ends = np.cumsum([len(series.inputs) for series in data])
    starts = np.concatenate(
        [np.arange(end - len(series.inputs), end - settings.window) for series, end in zip(data, ends, strict=True)]
    )
    if settings.last_steps:
        starts = starts[starts > starts[-1] + settings.window - settings.last_steps]
    network = TorchGru(model)
    descend = Soap(network.parameters()).step if settings.optimiser == "soap" else _adam(network)
    with _one_thread():
        for iteration in range(settings.iterations):
            done = (iteration + 1) / (settings.iterations + 1)
            rows = torch.from_numpy(np.arange(settings.window)[:, None] + random.choice(starts, settings.batch))
            errors = (network(inputs[rows]) - outputs[rows + 1])[settings.washout :]
            # Each output's RMS error, as in the FIT: a mean of squares would neglect the outputs that are nearly right.
            loss = (errors.square().mean((0, 1)) + 1e-12).sqrt().mean()
            if not loss.isfinite():
                raise cosim.RunError(f"Training diverged at iteration {iteration}. Lower training.learning_rate.")
            network.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            descend(settings.learning_rate * min(done / 0.02, 1 - done))
            if progress:
                progress(iteration + 1, settings.iterations)
    return network.to_model()


def _adam(network: TorchGru) -> Callable[[float], None]:
    optimiser = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99))

    def step(rate: float) -> None:
        optimiser.param_groups[0]["lr"] = rate
        optimiser.step()

    return step


@contextmanager
def _one_thread() -> Iterator[None]:
    """Matrices this small gain nothing from more, and the result stays the same on any number of cores."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
