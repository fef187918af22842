"""SOAP (Vyas and others, 2024): Adam, in the eigenbases of each weight matrix's gradients."""

from typing import Any

import torch

_MOMENTUM, _MEMORY = 0.9, 0.99
_STEPS_PER_BASIS = 20
_LARGEST_BASIS = 512
"""Beyond this size an eigenbasis would take longer than the gradients do."""


class Soap(torch.optim.Optimizer):
    """The forecasts are many and nearly collinear, which slows an optimiser that goes by weight."""

    def __init__(self, params: Any, lr: float) -> None:
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weights in group["params"]:
                if weights.grad is not None:
                    weights.sub_(_direction(weights.grad, self.state[weights]), alpha=group["lr"])


def _direction(gradient: torch.Tensor, state: dict[str, torch.Tensor]) -> torch.Tensor:
    if not state:
        state["step"] = torch.zeros(())
        state["mean"], state["square"] = torch.zeros_like(gradient), torch.zeros_like(gradient)
    step = int(state["step"].add_(1))
    if gradient.ndim == 2:
        _follow("rows", gradient, state, step)
        _follow("columns", gradient.T, state, step)
    rows, columns = state.get("rows basis"), state.get("columns basis")
    mean = state["mean"].lerp_(gradient, 1 - _MOMENTUM)
    square = state["square"].lerp_(_turned(gradient, rows, columns).square(), 1 - _MEMORY)
    adam = _turned(mean, rows, columns) / square.sqrt().add_(1e-8)
    adam *= (1 - _MEMORY**step) ** 0.5 / (1 - _MOMENTUM**step)
    return _turned(adam, *(None if basis is None else basis.T for basis in (rows, columns)))


def _follow(side: str, gradient: torch.Tensor, state: dict[str, torch.Tensor], step: int) -> None:
    """Keep the covariance of the gradient's rows, and now and then renew its eigenbasis."""
    if not 1 < (size := len(gradient)) <= _LARGEST_BASIS:
        return
    if step == 1:
        state[side] = gradient.new_zeros(size, size)
    covariance = state[side].addmm_(gradient, gradient.T, beta=_MEMORY)
    if step % _STEPS_PER_BASIS == 1:
        # A diverged training is reported by its weights, not by the eigensolver.
        basis = torch.linalg.eigh(covariance.double().nan_to_num(0, 0, 0)).eigenvectors
        state[f"{side} basis"] = basis.float().contiguous()


def _turned(
    matrix: torch.Tensor, rows: torch.Tensor | None, columns: torch.Tensor | None
) -> torch.Tensor:
    matrix = matrix if rows is None else rows.T @ matrix
    return matrix if columns is None else matrix @ columns
