"""The Quickprop and Muon optimisers, and helpers that check, checkpoint and precondition any optimiser."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor
from torch.optim import Optimizer

from ctxam.emissions.scorer import Scorer
from ctxam.kernels.precision import product_dtype
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.progress import warn_once
from ctxam.runtime.ranks import Ranks
from ctxam.training.state import is_savable

NEWTON_SCHULZ = 3.4445, -4.7750, 2.0315
NEWTON_SCHULZ_STEPS = 5
SQUARES_MOMENTUM = 0.98


class Quickprop(Optimizer):
    """Quickprop moves each parameter to the minimum of a parabola fitted to its last two gradients.

    The method needs full-batch gradients, so set `trainer.full_batch=true` in a stage that uses it.

    Args:
        params: The parameters or parameter groups to optimise, as for any torch optimiser.
        lr: The learning rate of the plain gradient step that is taken at first, and wherever the parabola has no
            minimum.
        growth: The largest allowed ratio of a parabolic step's size to the previous step's size.

    Raises:
        CtxamError: If `lr` or `growth` is not positive.
    """

    def __init__(self, params: Iterable[Any], lr: float = 1e-3, growth: float = 1.75) -> None:
        require(lr > 0, f"Quickprop's lr must be positive, not {lr}.")
        require(growth > 0, f"Quickprop's growth must be positive, not {growth}.")
        super().__init__(params, {"lr": lr, "growth": growth})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one Quickprop step on every parameter that has a gradient.

        Args:
            closure: An optional function that computes the gradients and returns the loss.

        Returns:
            The closure's loss, or None if there is no closure.
        """
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for parameter in (member for member in group["params"] if member.grad is not None):
                state = self.state[parameter]
                gradient = parameter.grad
                change = -group["lr"] * gradient
                if state:
                    last = state["change"]
                    rise = gradient - state["gradient"]
                    ratio = (-gradient / rise).clamp_(-group["growth"], group["growth"])
                    change = torch.where(rise * last > 0, ratio * last, change)
                state["change"] = change
                state["gradient"] = gradient.clone()
                parameter.add_(change)
        return loss


def _orthogonalised(matrices: Tensor) -> Tensor:
    """Return `matrices` [B, R, C] with their singular values brought near 1 by Newton-Schulz iteration.

    For a matrix X, the iteration runs on whichever of the Gram matrices X·Xᵀ and Xᵀ·X is smaller.
    """
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalised(matrices.mT).mT
    # In TF32, rounding gives the Gram matrix negative eigenvalues, on which the iteration diverges.
    wide = matrices.to(product_dtype(matrices)) / (torch.linalg.matrix_norm(matrices, keepdim=True) + 1e-20)
    gram = wide @ wide.mT
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    factor = identity
    for number in range(NEWTON_SCHULZ_STEPS):
        step = torch.baddbmm(gram, gram, gram, beta=NEWTON_SCHULZ[1], alpha=NEWTON_SCHULZ[2])
        step.add_(identity, alpha=NEWTON_SCHULZ[0])
        factor = step @ factor if number else step
        if number + 1 < NEWTON_SCHULZ_STEPS:
            gram = step @ gram @ step
    return (factor @ wide).to(matrices.dtype)


class Muon(Optimizer):
    """Muon uses orthogonalised momentum (Jordan et al., 2024) for narrow matrices, and AdamW for other parameters.

    It is meant for the narrow weight matrices of low-rank factored layers. Like Kaldi's natural gradient, it moves a
    matrix about as fast in the directions where the gradient is weak as in those where it is strong. Unlike
    `torch.optim.Muon`, it accepts all of a network's parameters, and it does not compute in bfloat16, which is slow on
    many CPUs.

    Args:
        params: The parameters or parameter groups to optimise, as for any torch optimiser.
        lr: The learning rate. The orthogonalised updates are scaled so that a rate that suits AdamW suits them too.
        weight_decay: The decoupled weight decay. It applies only to parameters with two or more dimensions.
        momentum: The decay rate of the gradients' moving average, from 0 to below 1.
        widest: A weight matrix gets orthogonalised updates only if its smaller dimension is at most this number. A
            wider matrix takes AdamW steps, which cost far less at that size.

    Raises:
        CtxamError: If `lr` is not positive, `weight_decay` is negative, or `momentum` is out of range.
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 3e-3,
        weight_decay: float = 0.05,
        momentum: float = 0.9,
        widest: int = 256,
    ) -> None:
        require(lr > 0, f"Muon's lr must be positive, not {lr}.")
        require(weight_decay >= 0, f"Muon's weight_decay must be at least 0, not {weight_decay}.")
        require(0 <= momentum < 1, f"Muon's momentum must be at least 0 and below 1, not {momentum}.")
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay, "momentum": momentum, "widest": widest})

    def _states(self, parameters: list[Tensor], name: str) -> list[Tensor]:
        for parameter in parameters:
            state = self.state[parameter]
            if name not in state:
                state[name] = torch.zeros((), device="cpu") if name == "step" else torch.zeros_like(parameter)
        return [self.state[parameter][name] for parameter in parameters]

    def _changes(self, parameters: list[Tensor], momentum: float, widest: int) -> list[Tensor]:
        """Return the Muon or AdamW update of each of `parameters`, before scaling by the learning rate.

        The parameters all have the same shape. Their updates are computed together, because on a GPU each kernel launch
        costs more than its arithmetic.
        """
        shape = parameters[0].shape
        gradients = [cast(Tensor, parameter.grad) for parameter in parameters]
        counts = self._states(parameters, "step")
        means = self._states(parameters, "mean")
        torch._foreach_lerp_(means, gradients, 1 - momentum)
        if len(shape) == 2 and min(shape) <= widest:
            ahead = torch.stack(torch._foreach_lerp(gradients, means, momentum))
            return list(_orthogonalised(ahead).mul_(0.2 * max(shape) ** 0.5).unbind())
        steps = [float(count.add_(1)) for count in counts]
        squares = self._states(parameters, "square")
        torch._foreach_mul_(squares, SQUARES_MOMENTUM)
        torch._foreach_addcmul_(squares, gradients, gradients, 1 - SQUARES_MOMENTUM)
        deviations = torch._foreach_div(squares, [1 - SQUARES_MOMENTUM**step for step in steps])
        torch._foreach_sqrt_(deviations)
        torch._foreach_add_(deviations, 1e-8)
        torch._foreach_mul_(deviations, [1 - momentum**step for step in steps])
        return list(torch._foreach_div(means, deviations))

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one Muon or AdamW step on every parameter that has a gradient.

        Args:
            closure: An optional function that computes the gradients and returns the loss.

        Returns:
            The closure's loss, or None if there is no closure.
        """
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            alike = defaultdict(list)
            for parameter in (member for member in group["params"] if member.grad is not None):
                alike[parameter.shape, parameter.dtype, parameter.device].append(parameter)
            for parameters in alike.values():
                changes = self._changes(parameters, group["momentum"], group["widest"])
                if parameters[0].dim() > 1:
                    torch._foreach_mul_(parameters, 1 - group["lr"] * group["weight_decay"])
                torch._foreach_sub_(parameters, changes, alpha=group["lr"])
        return loss


def check_partial(value: Any, name: str, base: type, arguments: int) -> None:
    """Raise a `CtxamError` unless `value` is a valid `functools.partial` of a subclass of `base`.

    The partial must be callable with `arguments` further positional arguments, and any `lr` keyword must not be
    negative. `name` is the config key that the error message names.
    """
    kind = getattr(value, "func", None)
    require(
        isinstance(value, partial) and isinstance(kind, type) and issubclass(kind, base),
        f"{name} must be a functools.partial of a subclass of {base.__name__}. In a config, give it _partial_=true "
        "and such a class as its _target_.",
    )
    try:
        inspect.signature(value.func).bind(*[None] * arguments, **value.keywords)
    except TypeError as error:
        raise CtxamError(f"{name}: {value.func.__name__} cannot be built from these keys: {error}.") from None
    rate = value.keywords.get("lr")
    require(not isinstance(rate, int | float) or rate >= 0, f"{name}.lr must not be negative, but it is {rate}.")


def optimiser_state(optimiser: Optimizer) -> dict[str, Any]:
    """Return the state dict of `optimiser` without the learning rates, which a scheduler sets anew."""
    saved = optimiser.state_dict()
    groups = [
        {key: value for key, value in group.items() if key not in ("lr", "initial_lr") and is_savable(value)}
        for group in saved["param_groups"]
    ]
    if is_savable(saved["state"]):
        return {"state": saved["state"], "param_groups": groups}
    warn_once(
        f"The state of the optimiser {type(optimiser).__name__} cannot be checkpointed, so that state is reset at each "
        "checkpoint."
    )
    return {}


def resume(optimiser: Optimizer, saved: dict[str, Any]) -> Optimizer:
    """Load the state that `optimiser_state` returned into `optimiser`, and return the optimiser."""
    groups = optimiser.state_dict()["param_groups"]
    # Step counts stay on the CPU, since reading them from a GPU costs a host synchronisation per parameter.
    state = {
        number: {key: value.cpu() if key == "step" and torch.is_tensor(value) else value for key, value in one.items()}
        for number, one in saved.get("state", {}).items()
    }
    groups = [group | old for group, old in zip(groups, saved.get("param_groups", groups), strict=True)]
    optimiser.load_state_dict({"state": state, "param_groups": groups})
    return optimiser


class Preconditioner:
    """A change of variables that gives each parameter of a scorer its own step size, with any optimiser.

    The optimiser updates the tensors in `values` instead of the parameters of `scorer`. Each tensor is a trainable
    parameter's displacement from the same parameter of the initial scorer `start`, divided by its step size in `sizes`.
    `pull` is the weight of an L2 penalty on those tensors.
    """

    def __init__(self, scorer: Scorer, start: Scorer, sizes: dict[str, Tensor], pull: float) -> None:
        starts = dict(start.named_parameters())
        self.parts = [
            (parameter, starts[name].detach(), sizes.get(name, 1.0))
            for name, parameter in scorer.named_parameters()
            if parameter.requires_grad
        ]
        self.pull = pull
        self.values = [((parameter.detach() - first) / size).requires_grad_() for parameter, first, size in self.parts]

    @torch.no_grad()
    def apply(self) -> None:
        """Set each scorer parameter to its initial value plus its step size times its tensor in `values`.

        The parameters' gradients are cleared.
        """
        for value, (parameter, first, size) in zip(self.values, self.parts, strict=True):
            parameter.copy_(first + size * value)
            parameter.grad = None

    @torch.no_grad()
    def collect(self, ranks: Ranks, share: float) -> float:
        """Set the gradients of `values`, which the optimiser updates, from the scorer's gradients on all ranks.

        `share` is the fraction of the epoch's L2 penalty that belongs to this optimiser step. The method adds the
        gradient of that part of the penalty, and returns that part of the penalty.
        """
        for value, (parameter, _, size) in zip(self.values, self.parts, strict=True):
            value.grad = torch.zeros_like(value) if parameter.grad is None else parameter.grad * size
            ranks.all_reduce(value.grad)
            value.grad.add_(value, alpha=share * self.pull)
        return share * self.pull / 2 * sum(float(value.square().sum()) for value in self.values if self.pull)
