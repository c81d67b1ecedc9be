"""Whether the scores that a model was stored with are good enough to control with."""

from cosim_controllers.models.base import Model
from cosim_controllers.models.gru import GruModel

POOR_FIT = 60.0


def doubt(model: Model) -> str | None:
    """What is wrong with a poor model, and what to try."""
    scores, is_gru = getattr(model, "provenance", {}), isinstance(model, GruModel)
    # A GRU is stable by its build, so its free run shows whether the plant is within its reach at all.
    kinds = {"horizon_fit": "over the horizon", **({"fit": "in a free run"} if is_gru else {})}
    fits = [
        (fit, name, where)
        for key, where in kinds.items()
        for name, fit in scores.get(key, {}).items()
        if fit is not None
    ]
    if not fits or min(fits)[0] >= POOR_FIT:
        return None
    fit, name, where = min(fits)
    other = (
        'A GRU cannot follow a plant that integrates or is unstable: try kind = "auto" in the plan, or the plant\'s '
        "equations as the model."
        if is_gru
        else 'If the plant is far from linear, try a narrower range, its equations, or kind = "gru" if it is stable.'
    )
    return (
        f"The model predicts '{name}' poorly: its FIT {where} is {fit:.0f} % on unseen data. {other} Check too that "
        "the model has every input that moves the plant, and that the experiment moves it well beyond the noise."
    )
