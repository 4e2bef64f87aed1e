"""The network trainer: epochs of gradient descent, on one rank or many."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, repeat
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ctxam.emissions.hybrid import FrameScorer
from ctxam.features.encoders import SpeechEncoder
from ctxam.features.extractor import Extractor
from ctxam.features.feature_set import FeatureSet
from ctxam.features.front_end import FrontEnd
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.scoring import DENSE_BATCH_FRAMES
from ctxam.runtime.errors import require
from ctxam.runtime.progress import track
from ctxam.runtime.ranks import Ranks
from ctxam.runtime.settings import added
from ctxam.training.augmentation import Augmentation
from ctxam.training.gaussians import overall_moments
from ctxam.training.job import Job
from ctxam.training.minibatches import Frames, Loss, Minibatches, Runs, Utterances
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
    in_use = torch.backends.cpu.get_cpu_capability() == "AVX512"  # ATEN_CPU_CAPABILITY can switch it off
    return in_use and bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


def _average_gradients(network: nn.Module, ranks: Ranks) -> None:
    """In one collective. Unlike DistributedDataParallel, it lets a rank have no batch, and a parameter no use."""
    if ranks.size == 1:
        return
    parameters = [parameter for parameter in network.parameters() if parameter.requires_grad]
    gradients = torch.cat([(torch.zeros_like(one) if one.grad is None else one.grad).flatten() for one in parameters])
    ranks.all_reduce(gradients.div_(ranks.size))
    for parameter, gradient in zip(parameters, gradients.split([one.numel() for one in parameters]), strict=True):
        parameter.grad = gradient.view_as(parameter)


def _parameter_groups(network: nn.Module, factor: float) -> list[dict[str, Any]]:
    """A pretrained encoder's parameters learn at a `factor` of the rate."""
    encoders = (module for module in network.modules() if isinstance(module, SpeechEncoder))
    slow = {parameter for encoder in encoders for parameter in encoder.parameters()}
    groups = [
        {
            "params": [parameter for parameter in network.parameters() if (parameter in slow) == chosen],
            "factor": factor if chosen else 1.0,
        }
        for chosen in (False, True)
    ]
    return [group for group in groups if group["params"]]


@dataclass(frozen=True, kw_only=True)
class Descent(Augmentation):
    """How a network is moved. It also takes the keys of an `Augmentation`.

    Args:
        optimiser: a `functools.partial` of any torch optimiser.
        anneal: whether the learning rate falls to zero over the stage.
        precision: `auto` is bfloat16 where the hardware has it.
        encoder_rate: the share of the learning rate at which a pretrained encoder is fine-tuned.
    """

    optimiser: Any = field(default_factory=lambda: partial(torch.optim.AdamW, lr=3e-3, weight_decay=0.05))
    anneal: bool = True
    precision: Literal["auto", "float32", "bfloat16"] = "auto"
    encoder_rate: float = added(0.02)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_partial(self.optimiser, "optimiser", torch.optim.Optimizer, 1)
        require(self.encoder_rate > 0, "encoder_rate must be positive.")

    def epoch(
        self, network: Any, front_end: FrontEnd, minibatches: Minibatches, job: Job, epoch: int, epochs: int
    ) -> float:
        """Train `network`, which has a `context` and the `mean` of its inputs, in place. Returns its mean loss."""
        augmented = self.on(front_end, network.mean)
        groups = _parameter_groups(network, self.encoder_rate)
        require(
            len(groups) > 1 or self.encoder_rate == Descent.encoder_rate, "encoder_rate needs features.fine_tune=true."
        )
        steps = max(job.ranks.gather(len(minibatches)))
        mixed = self.precision == "bfloat16" or (self.precision == "auto" and _has_bfloat16(job.device))
        total = torch.zeros((), device=job.device)

        def closure(loss_of: Loss | None) -> Tensor:
            network.zero_grad()
            loss = torch.zeros_like(total)
            if loss_of:  # a rank that has run out still takes part in each sum
                with torch.autocast(job.device.type, torch.bfloat16, mixed):
                    loss = loss_of(lambda features, *more, **named: network(augmented(features), *more, **named))
                loss.backward()
            _average_gradients(network, job.ranks)
            nn.utils.clip_grad_norm_(network.parameters(), MAX_GRADIENT)
            return loss.detach()

        network.train()
        with continued(self.optimiser, groups, job.state) as optimiser, seeded(job, per_rank=True):
            rates = [group["lr"] * group["factor"] for group in optimiser.param_groups]
            losses = chain(minibatches.losses(network.context), repeat(None))
            for step, loss_of in zip(track(range(steps), "Training", steps), losses, strict=False):
                done = (epoch + (step + 0.5) / steps) / epochs
                for group, rate in zip(optimiser.param_groups, rates, strict=True):
                    group["lr"] = rate * min(done / WARM_UP, 1 - done * self.anneal)
                total += optimiser.step(partial(closure, loss_of))  # type: ignore[arg-type]
        network.eval().zero_grad()
        loss, count = job.ranks.total(float(total), len(minibatches))
        require(abs(loss) < torch.inf, "The network has diverged. Lower the optimiser's lr.")
        return loss / count


@dataclass(frozen=True, kw_only=True)
class NetworkTrainer(Descent):
    """How a network learns the labels of frames. It also takes the keys of a `Descent`.

    Args:
        criterion: `cross_entropy` on frames, or `full_sum` over each utterance's graph.
        batch_frames: scored in each step, on each rank.
        chunk: consecutive frames that are drawn together. Unset, the network's `chunk`, or 64.
    """

    criterion: Literal["cross_entropy", "full_sum"] = "cross_entropy"
    batch_frames: int = 1024
    chunk: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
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
    ) -> Minibatches:
        assert isinstance(model.scorer, FrameScorer)
        if self.criterion == "full_sum":
            return Utterances(features, model, beam, job.generator())
        posteriors = model.scorer.posteriors
        chunk = self.chunk or next((part.chunk for part in posteriors.modules() if hasattr(part, "chunk")), CHUNK)
        return Frames(
            Runs(features, model.front_end, chunk, posteriors.stride, self.batch_frames, job.generator()), targets
        )


def normalisation(front_end: FrontEnd, job: Job) -> tuple[Tensor, Tensor]:
    """The mean [D] of the speech of `job` through `front_end`, and one over its deviation."""
    moments = overall_moments(job.features, front_end)
    mean, variance = (part[0].float() for part in moments.fit(moments.variance_floor()))
    return mean, variance.rsqrt()


def with_features(model: AcousticModel, extractor: Extractor, deltas: int, job: Job) -> AcousticModel:
    """`model` with a front end on `extractor` that is not adapted to speakers. `job` gets those features."""
    fitted = job.sets.store("train", extractor, job.speeds).extractor
    model = model.replace(front_end=FrontEnd.deltas(fitted, deltas).to(job.device), adaptation=None)
    job.features = job.features_for(model)
    return model
