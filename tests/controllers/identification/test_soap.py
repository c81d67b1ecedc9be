import numpy as np
import torch
from cosim_controllers.identification.soap import Soap


def test_it_solves_a_least_squares_problem_that_adam_crawls_on():
    random = np.random.default_rng(0)
    mixing = np.linalg.qr(random.normal(size=(8, 8)))[0] * np.geomspace(1, 0.003, 8)
    inputs, truth = (
        torch.tensor(a).float() for a in (mixing @ random.normal(size=(8, 200)), random.normal(size=(3, 8)))
    )

    def miss(is_soap):
        weights = torch.zeros(3, 8, requires_grad=True)
        soap, adam = Soap([weights]), torch.optim.Adam([weights])
        for step in range(300):
            weights.grad = None
            ((weights - truth) @ inputs).square().mean().backward()
            adam.param_groups[0]["lr"] = rate = 0.1 * (1 - step / 300)
            soap.step(rate) if is_soap else adam.step()
        return (weights - truth).abs().max().item()

    assert miss(True) < 0.05 < 0.5 < miss(False)
