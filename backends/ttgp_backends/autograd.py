"""Joins a function whose gradient is computed elsewhere to PyTorch's autograd."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from ttgp.protocols import Array

Gradients = Callable[[int], Array]
"""Returns the gradient in the input at a position. It is asked only for those that autograd needs."""


class _Attached(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(context: Any, value: float, gradients: Gradients, *inputs: Array) -> Array:
        needed = context.needs_input_grad[2:]
        # Computed now, since the optimiser may change the inputs in place before the backward pass.
        context.gradients = [gradients(k) if wanted else None for k, wanted in enumerate(needed)]
        context.likes = [(tensor.device, tensor.dtype) for tensor in inputs]
        dtype = torch.float64 if any(tensor.dtype == torch.float64 for tensor in inputs) else torch.float32
        return torch.tensor(value, dtype=dtype, device=inputs[-1].device)

    @staticmethod
    def backward(context: Any, upstream: Array) -> tuple[Array | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("ttgp's likelihood has first derivatives only, so create_graph=True cannot be used.")
        scaled = (
            None if gradient is None else upstream.to(*like) * gradient.to(*like)
            for gradient, like in zip(context.gradients, context.likes, strict=True)
        )
        return None, None, *scaled


def attach(value: float, gradients: Gradients, inputs: Sequence[Array]) -> Array:
    """Return a value as a scalar tensor, on the last input's device, that is differentiable in the inputs."""
    return _Attached.apply(value, gradients, *(x if torch.is_grad_enabled() else x.detach() for x in inputs))
