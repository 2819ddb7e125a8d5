import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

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


def test_a_descent_that_stops_early_knows_what_is_left_to_gain():
    def objective(theta, _):
        return Point(theta, theta.cosh().sum(-1), theta.sinh(), theta.cosh().diag_embed())

    start, bound = torch.tensor([[0.3], [1.0], [4.0]]).double(), torch.tensor([10.0]).double()
    found = minimize(objective, start, -bound, bound, tolerance=0.1)
    assert (found.cost - 1).max() > 0.02
    np.testing.assert_allclose(found.cost - found.gain, 1, atol=0.01)


def test_an_iteration_reads_the_device_once(monkeypatch):
    reads, evaluations, to_host = [], [], torch.Tensor.cpu

    class Reads(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function is torch.ops.aten._local_scalar_dense.default:
                reads.append(function)
            return function(*args, **kwargs or {})

    def objective(theta, index):
        evaluations.append(len(index))
        return Point(theta, theta.cosh().sum(-1), theta.sinh())

    monkeypatch.setattr(torch.Tensor, "cpu", lambda values: reads.append(1) or to_host(values))
    start, bound = torch.tensor([[0.1], [2.0], [9.0]]).double(), torch.tensor([10.0]).double()
    with Reads():
        minimize(objective, start, -bound, bound)
    assert set(evaluations) == {1, 2, 3}
    assert len(reads) == len(evaluations) + 1  # and the start, with its bounds
