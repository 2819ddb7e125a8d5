import numpy as np
import torch

from torchgpsd.linalg._newton import Point, minimize


def test_minimize_solves_each_problem_of_a_batch_within_its_bounds():
    centres = torch.tensor([[1.0, -2.0], [7.0, 0.5], [-1.0, 0.0]], dtype=torch.float64)

    def objective(theta, index):
        away = theta - centres[index]
        return Point(theta, away.cosh().sum(-1), away.sinh())

    start, bound = torch.zeros_like(centres), torch.full((2,), 3.0, dtype=torch.float64)
    found = minimize(objective, start, -bound, bound, tolerance=1e-10)
    np.testing.assert_allclose(found.theta, centres.clamp(-3, 3), atol=1e-4)
    assert found.converged.all()
    assert not minimize(objective, start, -bound, bound, 1e-10, 1).converged.any()
