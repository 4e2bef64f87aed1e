"""The network trainer: epochs of gradient descent, on one rank or many."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, repeat
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ctxam.emissions.hybrid import NetworkScorer
from ctxam.features.feature_set import FeatureSet
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.scoring import DENSE_BATCH_FRAMES
from ctxam.runtime.errors import require
from ctxam.runtime.progress import track
from ctxam.training.job import Job
from ctxam.training.minibatches import Frames, Loss, Utterances
from ctxam.training.optimisers import check_partial, continued

WARM_UP = 0.03  # of the stage
MAX_GRADIENT = 5.0
CHUNK = 64


@contextmanager
def seeded(job: Job, per_rank: bool) -> Iterator[None]:
    """Torch's global random numbers, for networks: the same after a restart, and on all ranks unless `per_rank`."""
    with torch.random.fork_rng([job.device] if job.device.type == "cuda" else []):
        torch.manual_seed(job.generator().initial_seed() + per_rank * job.ranks.rank)
        yield


def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


@dataclass(frozen=True, kw_only=True)
class NetworkTrainer:
    """How a network is trained.

    Args:
        optimiser: a `functools.partial` of any torch optimiser.
        criterion: `cross_entropy` on frames, or `full_sum` over each utterance's graph.
        batch_frames: scored in each step, on each rank.
        chunk: consecutive frames that are drawn together. Unset, the network's `chunk`, or 64.
        anneal: whether the learning rate falls to zero over the stage.
        precision: `auto` is bfloat16 where the hardware has it.
    """

    optimiser: Any = field(default_factory=lambda: partial(torch.optim.AdamW, lr=3e-3, weight_decay=0.05))
    criterion: Literal["cross_entropy", "full_sum"] = "cross_entropy"
    batch_frames: int = 1024
    chunk: int | None = None
    anneal: bool = True
    precision: Literal["auto", "float32", "bfloat16"] = "auto"

    def __post_init__(self) -> None:
        check_partial(self.optimiser, "optimiser", torch.optim.Optimizer, 1)
        require(
            self.batch_frames > 0 and (self.chunk is None or self.chunk > 0), "batch_frames and chunk must be positive."
        )
        require(
            self.criterion == "cross_entropy" or self.chunk is None, "full_sum takes whole utterances, and no chunk."
        )

    @property
    def stored_frames(self) -> int:
        """The size of the batches of features that minibatches are drawn from."""
        return DENSE_BATCH_FRAMES if self.criterion == "cross_entropy" else self.batch_frames

    def minibatches(
        self, model: AcousticModel, features: FeatureSet, targets: list[Tensor], beam: float, job: Job
    ) -> Frames | Utterances:
        assert isinstance(model.scorer, NetworkScorer)
        if self.criterion == "full_sum":
            return Utterances(features, model, beam, job.generator())
        posteriors = model.scorer.posteriors
        chunk = self.chunk or getattr(posteriors.networks[0], "chunk", CHUNK)
        return Frames(features, model, targets, chunk, posteriors.stride, self.batch_frames, job.generator())

    def epoch(
        self, scorer: NetworkScorer, minibatches: Frames | Utterances, job: Job, epoch: int, epochs: int
    ) -> float:
        """Train `scorer` in place, and return its mean loss."""
        network = scorer.posteriors
        module = DistributedDataParallel(network, process_group=job.ranks.cards) if job.ranks.size > 1 else network
        steps = max(job.ranks.gather(len(minibatches)))
        mixed = self.precision == "bfloat16" or (self.precision == "auto" and _has_bfloat16(job.device))
        total = torch.zeros((), device=job.device)

        def idle(posteriors: nn.Module) -> Tensor:
            """A rank that has run out must still take part in each reduction."""
            return 0 * posteriors(network.mean.expand(2, 1 + 2 * network.context, -1)).sum()

        def closure(loss_of: Loss) -> Tensor:
            network.zero_grad()
            with torch.autocast(job.device.type, torch.bfloat16, mixed):
                loss = loss_of(module)
            loss.backward()
            nn.utils.clip_grad_norm_(network.parameters(), MAX_GRADIENT)
            return loss.detach()

        network.train()
        with continued(self.optimiser, list(network.parameters()), job.state) as optimiser, seeded(job, per_rank=True):
            rates = [group["lr"] for group in optimiser.param_groups]
            losses = chain(minibatches.losses(network.context), repeat(idle))
            for step, loss_of in zip(track(range(steps), "Training", steps), losses, strict=False):
                done = (epoch + (step + 0.5) / steps) / epochs
                for group, rate in zip(optimiser.param_groups, rates, strict=True):
                    group["lr"] = rate * min(done / WARM_UP, 1 - done * self.anneal)
                total += optimiser.step(partial(closure, loss_of))  # type: ignore[arg-type]
        network.eval().zero_grad()
        loss, count = job.ranks.total(float(total), len(minibatches))
        require(abs(loss) < torch.inf, "The network has diverged. Lower the optimiser's lr.")
        return loss / count
