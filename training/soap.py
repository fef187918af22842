"""SOAP (Vyas and others, 2024): Adam, in the eigenbases of each weight matrix's gradients.

For a gradient G, let L and R be the eigenvectors of running means of G·Gᵀ and Gᵀ·G. With running
means M of G, and V of (Lᵀ·G·R)², the step is along

    L · (Lᵀ·M·R / √V) · Rᵀ

The forecasts in an observation are many and nearly collinear, which slows Adam itself.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM = 0.9
_MEMORY = 0.99
_STEPS_PER_BASIS = 20
_LARGEST_BASIS = 512
"""Beyond this size an eigenbasis would take longer than the gradients do."""


class Soap(torch.optim.Optimizer):
    """The keys of its state are stored in checkpoints."""

    def __init__(self, params: Iterable[Tensor], lr: float) -> None:
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weights in group["params"]:
                if weights.grad is not None:
                    direction = _direction(weights.grad, self.state[weights])
                    weights.sub_(direction, alpha=group["lr"])


def _direction(gradient: Tensor, state: dict[str, Tensor]) -> Tensor:
    if not state:
        state["step"] = torch.zeros(())
        state["mean"] = torch.zeros_like(gradient)
        state["square"] = torch.zeros_like(gradient)
    step = int(state["step"].add_(1))
    if gradient.ndim == 2:
        _update_basis("rows", gradient, state, step)
        _update_basis("columns", gradient.T, state, step)
    left = state.get("rows basis")
    right = state.get("columns basis")

    mean = state["mean"].lerp_(gradient, 1 - _MOMENTUM)
    square = state["square"].lerp_(_rotated(gradient, left, right).square(), 1 - _MEMORY)
    adam = _rotated(mean, left, right) / square.sqrt().add_(1e-8)
    adam *= (1 - _MEMORY**step) ** 0.5 / (1 - _MOMENTUM**step)  # Adam's bias correction.
    return _rotated(adam, _transposed(left), _transposed(right))


def _update_basis(side: str, gradient: Tensor, state: dict[str, Tensor], step: int) -> None:
    """Keep the covariance of the gradient's rows, and now and then renew its eigenbasis."""
    size = len(gradient)
    if not 1 < size <= _LARGEST_BASIS:
        return
    if step == 1:
        state[side] = gradient.new_zeros(size, size)
    covariance = state[side].addmm_(gradient, gradient.T, beta=_MEMORY)
    if step % _STEPS_PER_BASIS == 1:
        # A diverged training is reported by its weights, not by the eigensolver.
        basis = torch.linalg.eigh(covariance.double().nan_to_num(0, 0, 0)).eigenvectors
        state[f"{side} basis"] = basis.float().contiguous()


def _rotated(matrix: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    """leftᵀ · matrix · right, where a missing basis is the identity."""
    if left is not None:
        matrix = left.T @ matrix
    return matrix if right is None else matrix @ right


def _transposed(basis: Tensor | None) -> Tensor | None:
    return None if basis is None else basis.T
