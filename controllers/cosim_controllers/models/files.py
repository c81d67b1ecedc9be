"""Reading a model of any kind."""

import os
import re
from collections.abc import Collection
from pathlib import Path

import cosim
from cosim_controllers.models import linear, modelica
from cosim_controllers.models.base import Model
from cosim_controllers.models.gru import GruModel


def load_model(path: str | os.PathLike[str], signals: Collection[str] = ()) -> Model:
    """A model file of any kind, a shipped one such as `aroma/model.json`, or Modelica source.

    Modelica gets an output for each `NAME.mean` among `signals`.
    """
    if Path(path).suffix.lower() == ".mo" or Path(path, "package.mo").is_file():
        means = [name.removesuffix(".mean") for name in dict.fromkeys(signals) if name.endswith(".mean")]
        return modelica.EquationModel(Path(path), mean=means)
    file = cosim.find_file(path)
    return model_from_json(cosim.read_text(file), str(file), file.parent)


def model_from_json(text: str, origin: str = "the text", folder: Path = Path()) -> Model:
    formats = re.findall(r'"format"\s*:\s*"(.*?)"', text)
    if linear.FORMAT.name in formats:
        return linear.LinearModel.from_json(text, origin)
    if modelica.FORMAT.name in formats:
        return modelica.EquationModel.from_json(text, origin, folder)
    return GruModel.from_json(text, origin)
