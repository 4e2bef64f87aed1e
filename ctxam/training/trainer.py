"""The network trainer: gradient descent on any encoder under any criterion, on one rank or many."""

import inspect
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import chain, islice
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ctxam.emissions.encoder import Encoder
from ctxam.hmm.hmms import HMMs
from ctxam.runtime.errors import require, require_positive, require_setting, unless_none
from ctxam.runtime.progress import log, track
from ctxam.runtime.settings import added
from ctxam.training.minibatches import Chunks, Minibatch, Utterances
from ctxam.training.optimisers import optimiser_state, resume
from ctxam.training.schedulers import scheduler_at
from ctxam.training.state import State, TrainingData

S = TypeVar("S", bound="TrainerState")


@dataclass(frozen=True, kw_only=True)
class TrainerOptions:
    """These options control the training loop of a neural network.

    Args:
        precision: The precision of the forward pass. `auto` uses bfloat16 if the hardware supports it, and float32
            otherwise.
        max_gradient_norm: The norm to which the gradient is clipped. If unset, the gradient is not clipped.
        accumulate: The number of minibatches whose gradients are accumulated for one update.
        averaging: The final fraction of the stage's updates, from 0 to 1, over which the network's weights are
            averaged. The average becomes the final weights, and 0 turns averaging off.
        encoder_rate: The learning rate for fine-tuning a pretrained encoder, as a fraction of the optimiser's rate.
        encoder_layers: The number of a pretrained encoder's top layers that are fine-tuned. If unset, the whole encoder
            is fine-tuned.
        checkpoint_minutes: The number of minutes between checkpoints within an epoch. It does not affect the result.
    """

    precision: Literal["auto", "float32", "bfloat16"] = "auto"
    max_gradient_norm: float | None = 5.0
    accumulate: int = 1
    averaging: float = 0.0
    encoder_rate: float = 0.02
    encoder_layers: int | None = added(None)
    checkpoint_minutes: float = field(default=10.0, repr=False)  # so that changing it invalidates no checkpoint

    def __post_init__(self) -> None:
        require_positive(
            accumulate=self.accumulate,
            encoder_rate=self.encoder_rate,
            checkpoint_minutes=self.checkpoint_minutes,
            **unless_none(max_gradient_norm=self.max_gradient_norm, encoder_layers=self.encoder_layers),
        )
        require_setting(0 <= self.averaging <= 1, "averaging", self.averaging, "from 0 to 1")


@dataclass(frozen=True, kw_only=True)
class TrainerState(State):
    """The state of a network stage, with all that is needed to resume training in the middle of an epoch."""

    optimiser: dict[str, Any] = field(default_factory=dict)  # the optimiser's state dict
    # The parameters and buffers that only the criterion has.
    criterion_weights: list[Tensor] = field(default_factory=list)
    averages: list[Tensor] = field(default_factory=list)  # running averages of the weights
    averaged: int = 0  # the number of updates that `averages` covers
    loss: float = 0.0  # the training loss, summed over the epoch so far and over the ranks
    random: list[list[Tensor]] = field(default_factory=list)  # each rank's random-number states at `position`


class _UsingAllParameters(torch.autograd.Function):
    """An identity function that adds every parameter to a loss's autograd graph, at no cost.

    `DistributedDataParallel` waits for the gradient of every parameter, including those that the loss does not use.
    """

    @staticmethod
    def forward(ctx: Any, loss: Tensor, *parameters: Tensor) -> Tensor:
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return gradient, *[None] * (len(ctx.needs_input_grad) - 1)


class Objective(nn.Module):
    """An encoder and a criterion in one module, so that `DistributedDataParallel` covers the weights of both."""

    def __init__(
        self, encoder: Encoder, criterion: nn.Module, stride: int, augment: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__()
        self.encoder = encoder
        self.criterion = criterion
        self.stride = stride
        self.augment = augment

    def forward(self, batch: Minibatch | None) -> Tensor:
        """Return the scalar loss of a minibatch.

        If `batch` is None, the loss is a zero whose autograd graph includes every parameter. A rank that has run out of
        data can then still take part in the gradient all-reduce.
        """
        if batch is None:
            # Chaining the parameters makes the backward pass reach them last to first, the order of DDP's buckets.
            return reduce(_UsingAllParameters.apply, self.parameters(), self.encoder.mean.new_zeros(()))
        features = self.augment(batch.features) if self.training else batch.features
        outputs, lengths = self.encoder(features, batch.lengths, self.stride, has_context=True)
        loss = self.criterion(outputs, lengths, batch.targets)
        is_scalar = isinstance(loss, Tensor) and loss.dim() == 0
        require(is_scalar, f"The criterion {type(self.criterion).__name__} must return one number, as a tensor.")
        return _UsingAllParameters.apply(loss, *self.parameters())


@contextmanager
def seeded(data: TrainingData, per_rank: bool) -> Iterator[None]:
    """Seed torch's global random-number generators within a `with` block.

    The seed is the same after a restart. It is also the same on all ranks, unless `per_rank` is true.
    """
    with torch.random.fork_rng([data.device] if data.device.type == "cuda" else []):
        torch.manual_seed(data.generator().initial_seed() + per_rank * data.ranks.rank)
        yield


def _random_states(device: torch.device) -> list[Tensor]:
    return [torch.get_rng_state(), *([torch.cuda.get_rng_state(device)] if device.type == "cuda" else [])]


def _set_random_states(states: list[Tensor], device: torch.device) -> None:
    torch.set_rng_state(states[0].cpu())
    if device.type == "cuda" and len(states) > 1:
        torch.cuda.set_rng_state(states[1].cpu(), device)


def _has_nested_backward(loss: Tensor) -> bool:
    """Return whether the autograd graph of `loss` contains a reentrant gradient checkpoint.

    Such a checkpoint runs a nested backward pass that reaches parameters a second time, so their gradients cannot be
    all-reduced during the backward pass.
    """
    seen, waiting = set(), [loss.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return any("Checkpoint" in node.name() for node in seen)


def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    in_use = torch.backends.cpu.get_cpu_capability() == "AVX512"  # ATEN_CPU_CAPABILITY can switch AVX-512 off
    return in_use and bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


@dataclass
class Trainer:
    """The training loop of a network, which updates the weights of `objective` in place over `epochs` epochs.

    Each call of `run` rebuilds the optimiser and the scheduler from a `TrainerState`, and trains until the epoch ends
    or a checkpoint is due. With several ranks, `DistributedDataParallel` averages the gradients, and a rank that has
    run out of minibatches contributes zeros.
    """

    objective: Objective
    optimiser: partial
    scheduler: partial
    options: TrainerOptions
    epochs: int
    data: TrainingData
    _overlaps: bool | None = None  # whether gradients may be summed over the ranks during the backward pass

    def __post_init__(self) -> None:
        speech = self.objective.encoder.speech
        for name in "encoder_rate", "encoder_layers":
            is_default = getattr(self.options, name) == getattr(TrainerOptions, name)
            require(
                speech or is_default,
                f"trainer.{name} applies only to a fine-tuned pretrained encoder. Set features.fine_tune=true, or "
                "remove the key.",
            )
        if speech and self.options.encoder_layers:
            speech.train_top(self.options.encoder_layers)

    def _built_optimiser(self, saved: dict[str, Any]) -> torch.optim.Optimizer:
        speech, rate = self.objective.encoder.speech, self.options.encoder_rate
        slow = dict.fromkeys(speech.parameters() if speech else ())
        groups = [[parameter for parameter in self.objective.parameters() if parameter not in slow], list(slow)]
        optimiser = resume(self.optimiser([{"params": group} for group in groups if group]), saved)
        for group in optimiser.param_groups[1:]:
            group["lr"] *= rate
        return optimiser

    def _distributed(self) -> nn.Module:
        ranks = self.data.ranks
        if ranks.size == 1:
            return self.objective
        ranks.copy_from_first(*self.objective.parameters())
        # Each rank keeps its own buffers until the next checkpoint, so DDP's buffer broadcast is turned off. The name
        # of that DDP option depends on the torch version.
        known = inspect.signature(DistributedDataParallel).parameters
        buffers: Any = {"forward_sync_buffers" if "forward_sync_buffers" in known else "broadcast_buffers": False}
        return DistributedDataParallel(self.objective, process_group=ranks.nccl_group, init_sync=False, **buffers)

    def _loss(self, module: nn.Module, batch: Minibatch | None) -> Tensor:
        precision = self.options.precision
        mixed = precision == "bfloat16" or (precision == "auto" and _has_bfloat16(self.data.device))
        with torch.autocast(self.data.device.type, torch.bfloat16, mixed):
            return module(batch)

    def _backward(self, module: nn.Module, batches: list[Minibatch]) -> Tensor:
        """Back-propagate the mean loss of the minibatches, clip the gradient, and return the sum of their losses."""
        module.zero_grad()
        total = torch.zeros((), device=self.data.device)
        is_distributed = isinstance(module, DistributedDataParallel)
        has_reduced = False
        for number, batch in enumerate(batches, 1):
            has_reduced = number == len(batches) and bool(self._overlaps)
            with module.no_sync() if is_distributed and not has_reduced else nullcontext():  # type: ignore[operator]
                loss = self._loss(module, batch)
                if is_distributed and self._overlaps is None:
                    self._overlaps = not _has_nested_backward(loss)
                (loss / len(batches)).backward()
            total += loss.detach()
        if is_distributed and not has_reduced:
            self._loss(module, None).backward()
        if self.options.max_gradient_norm:
            nn.utils.clip_grad_norm_(module.parameters(), self.options.max_gradient_norm)
        return total

    def _update(self, module: nn.Module, optimiser: torch.optim.Optimizer, batches: list[Minibatch]) -> Tensor:
        """Take one optimiser step on `batches`, and return their summed loss from before the step."""
        losses = []

        def closure() -> Any:
            losses.append(self._backward(module, batches))
            # An optimiser such as L-BFGS evaluates the loss again, and must take the same branches on every rank.
            mean = losses[-1] / max(1, len(batches)) / self.data.ranks.size
            self.data.ranks.all_reduce(mean)
            return mean

        optimiser.step(closure)
        require(losses, f"{type(optimiser).__name__}.step must call its closure, as torch's optimisers do.")
        return losses[0]

    def _position(self, state: TrainerState, updates: int) -> int:
        """Restore the random-number states of an unfinished epoch, and return its number of completed updates."""
        ranks = self.data.ranks
        if len(state.random) == ranks.size:
            _set_random_states(state.random[ranks.rank], self.data.device)
        elif state.position:
            log.warning(
                "The number of ranks has changed since the checkpoint, so the remaining minibatches of this epoch are "
                "drawn anew from all the speech."
            )
            return min(state.position * len(state.random) // ranks.size, updates - 1)
        return state.position

    def run(self, state: S, loader: Chunks | Utterances) -> S:
        """Continue the epoch of `state` until it ends or a checkpoint is due, and return the new state.

        The new state's `position` is 0 if the epoch has ended, and otherwise the number of its completed updates.
        """
        options, ranks, curves = self.options, self.data.ranks, self.data.record.curves
        sizes = ranks.gather(len(loader))
        updates = math.ceil(max(sizes) / options.accumulate)
        earlier, total = state.iteration * updates, self.epochs * updates
        for tensor, saved in zip(self._criterion_tensors(state), state.criterion_weights, strict=False):
            tensor.data = saved.clone()
        weights = self._weights(state)
        averages, averaged = state.averages, state.averaged
        module = self._distributed().train()
        optimiser = self._built_optimiser(state.optimiser)
        loss = torch.zeros((), device=self.data.device)
        deadline = time.monotonic() + 60 * options.checkpoint_minutes

        with seeded(self.data, per_rank=True):
            position = self._position(state, updates)
            losses = curves.get("dev_loss", curves.get("loss", []))
            scheduler = scheduler_at(self.scheduler, optimiser, earlier + position, total, losses)
            minibatches = loader.batches(position * options.accumulate)
            for _ in track(range(position, updates), "Training", updates - position):
                loss += self._update(module, optimiser, list(islice(minibatches, options.accumulate)))
                if scheduler:
                    scheduler.step()
                position += 1
                if earlier + position > (1 - options.averaging) * total:
                    averaged += 1
                    averages = _with_average(averages, weights, averaged)
                if position < updates and ranks.total(time.monotonic() > deadline)[0]:
                    break
            random = ranks.gather(_random_states(self.data.device)) if position < updates else []

        module.eval().zero_grad()
        state = replace(
            state,
            position=position,
            optimiser=optimiser_state(optimiser),
            criterion_weights=[tensor.detach() for tensor in self._criterion_tensors(state)],
            averages=averages,
            averaged=averaged,
            loss=state.loss + ranks.total(float(loss))[0],
            random=random,
        )
        require(math.isfinite(state.loss), "The network has diverged: its loss is not finite. Lower optimiser.lr.")
        return state if position < updates else self._after_epoch(state, sum(sizes))

    def _after_epoch(self, state: S, minibatches: int) -> S:
        self.data.record.plot(loss=state.loss / minibatches)
        if state.iteration + 1 == self.epochs and state.averages:
            for weight, average in zip(self._weights(state), state.averages, strict=True):
                weight.data.copy_(average)
        return replace(state, position=0, loss=0.0)

    def _weights(self, state: State) -> list[Tensor]:
        """Return the tensors that weight averaging covers: the scorer's parameters and the encoder's buffers.

        Only floating-point tensors are included. The buffers hold values such as batch normalisation's running
        statistics.
        """
        tensors = chain(state.model.scorer.parameters(), self.objective.encoder.buffers())
        return [tensor for tensor in tensors if tensor.is_floating_point()]

    def _criterion_tensors(self, state: State) -> list[Tensor]:
        """Return the criterion's trainable parameters and buffers, which must be checkpointed apart from the model.

        Tensors that belong to the model's scorer or to an `HMMs` module are left out.
        """
        criterion, scorer = self.objective.criterion, state.model.scorer
        trained = (parameter for parameter in criterion.parameters() if parameter.requires_grad)
        tables = (module.buffers() for module in criterion.modules() if isinstance(module, HMMs))
        elsewhere = {*scorer.parameters(), *scorer.buffers(), *chain.from_iterable(tables)}
        return [tensor for tensor in chain(trained, criterion.buffers()) if tensor not in elsewhere]


@torch.no_grad()
def _with_average(averages: list[Tensor], weights: list[Tensor], count: int) -> list[Tensor]:
    """Add the current `weights` to their running `averages`, and return the new averages.

    `count` is the number of updates that the new averages cover, including the current one.
    """
    if not averages:
        return [weight.detach().clone() for weight in weights]
    torch._foreach_lerp_(averages, weights, 1 / count)
    return averages
