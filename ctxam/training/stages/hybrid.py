"""Training networks to score the emissions."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, repeat
from pathlib import Path
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ctxam.corpus.ctm import read_ctm
from ctxam.emissions.hybrid import NetworkScorer
from ctxam.emissions.networks import MLP, TDNN
from ctxam.features.extractor import Extractor
from ctxam.features.front_end import FrontEnd
from ctxam.hmm.models import HMMs
from ctxam.hmm.phones import FIRST_SPEECH, Phones
from ctxam.model.acoustic import AcousticModel
from ctxam.model.alignment import Aligned, Alignment
from ctxam.model.speech import DENSE_BATCH_FRAMES, Speech
from ctxam.runtime.errors import require
from ctxam.runtime.progress import track
from ctxam.search.aligner import BEAM
from ctxam.search.lattice import Weights
from ctxam.training.minibatches import IGNORED, Frames, Loss, Utterances, frame_targets
from ctxam.training.optimisers import check_partial, continued
from ctxam.training.stage import Job, Opening, Stage
from ctxam.training.stages.contexts import Contextual, context_statistics, decide
from ctxam.training.stages.flat_start import monophones, overall_moments
from ctxam.tying.method import TyingMethod

PRIOR_FRAMES = 20.0  # added to each emission's count, or dividing by a rare one's prior would make it win everywhere
WARM_UP = 0.03  # of the stage
MAX_GRADIENT = 5.0
CHUNK = 64
DEV_FRAMES = 70_000  # at most; enough to measure a frame accuracy to a few tenths of a point


@contextmanager
def _seeded(job: Job, own: bool) -> Iterator[None]:
    """Torch's global random numbers, which networks use: the same after a restart, and on all ranks unless `own`."""
    device = job.speech.resources.device
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.manual_seed(job.generator().initial_seed() + own * job.ranks.rank)
        yield


def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


@dataclass(kw_only=True)
class Network(Stage, Contextual):
    """An iteration is an epoch. The targets come from the last model's alignment, and later from the network's own."""

    needs_dev: ClassVar[bool] = True
    iterations: int = 3
    network: Any = field(default_factory=lambda: partial(TDNN))
    optimiser: Any = field(default_factory=lambda: partial(torch.optim.AdamW, lr=3e-3, weight_decay=0.05))
    tying: Any = None  # a way of tying, on `context`; unset, the last model's table stays, unless `states` is set
    silence_states: int | None = None
    features: Any = None  # an extractor; unset, the last model's features stay, adapted to speakers if they were
    deltas: int = 1  # of `features`
    criterion: Literal["cross_entropy", "full_sum"] = "cross_entropy"
    batch_frames: int = 1024
    chunk: int | None = None  # consecutive frames that are drawn together; unset, the network's `chunk`, or CHUNK
    anneal: bool = True  # the learning rate falls to zero over the iterations
    realign: int | None = None  # after every so many iterations
    settle: float = 0.0  # stop once the development frame accuracy changes by less than this many points
    soft_iterations: int = 0  # the first ones draw their targets from all paths, not from the best
    labels: str | None = None  # a CTM file of phones, in place of the first alignment
    prior_scale: float = 1.0
    lm_weight: float = 10.0  # where the search for the best one starts
    precision: Literal["auto", "float32", "bfloat16"] = "auto"
    beam: float = BEAM

    def __post_init__(self) -> None:
        super().__post_init__()
        check_partial(self.network, "network", nn.Module, 2)
        check_partial(self.optimiser, "optimiser", torch.optim.Optimizer, 1)
        require(isinstance(self.tying, TyingMethod | None), "tying needs a _target_ such as ctxam.tying.DecisionTrees.")
        require(isinstance(self.features, Extractor | None), "features needs the _target_ of an extractor.")
        require(self.tying or self.window == Contextual().window, "context, cross_word and position need a tying.")
        sizes = self.batch_frames, self.chunk, self.realign, self.silence_states, self.lm_weight, self.beam
        require(all(size is None or size > 0 for size in sizes), "sizes, realign, lm_weight and beam must be positive.")
        require(
            min(self.settle, self.soft_iterations, self.prior_scale) >= 0 <= self.deltas <= 4,
            "a setting is out of range.",
        )
        require(self.labels is None or Path(self.labels).is_file(), f"{self.labels} is not a file.")
        require(not (self.labels and self.speeds), "labels do not fit speech at other speeds. Drop one of the two.")
        require(
            self.criterion == "cross_entropy" or self.chunk is None, "full_sum takes whole utterances, and no chunk."
        )

    def scorer(self, front_end: FrontEnd, outputs: int, job: Job) -> NetworkScorer:
        whole = overall_moments(job.speech, front_end)
        mean, variance = (part[0].float() for part in whole.fit(whole.variance_floor()))
        streams, priors = [own.tolist() for own in front_end.streams()], mean.new_zeros(outputs).log_softmax(0)
        with _seeded(job, own=False):
            return NetworkScorer(
                self.network.func, self.network.keywords, streams, mean, variance.rsqrt(), priors, self.prior_scale
            )

    def _views(self, name: str, model: AcousticModel, job: Job) -> tuple[Speech, Speech]:
        """A set as `model` hears it and as its teacher does, in the same batches."""
        if name not in job.memo:
            frames = DENSE_BATCH_FRAMES if self.criterion == "cross_entropy" else self.batch_frames
            views = []
            for one in (model, job.kept("teacher"))[: 1 + bool(self.features)]:
                speech = job.speech
                if name != "train" or one is not model:
                    speech = job.listen(one, name)
                    if name == "dev":
                        stride = 1 + int(
                            job.ranks.total(speech.store.lengths[speech.batches.indices].sum())[0] // DEV_FRAMES
                        )
                        speech = Speech(speech.store, speech.batches.indices[::stride], DENSE_BATCH_FRAMES)
                    speech.adapt(one)
                views.append(speech.shuffled(frames))
            lengths = [view.store.lengths[view.batches.indices].tolist() for view in views]
            require(lengths[0] == lengths[-1], "features must have the same hop as the last model's.")
            job.memo[name] = views[0], views[-1]
        return job.memo[name]

    def _alignment(self, name: str, model: AcousticModel, phones: Phones, job: Job, iteration: int) -> Alignment:
        """The teacher's, cut into the states of `phones`."""
        if f"{name} alignment" not in job.memo:
            teacher, speech = job.kept("teacher"), self._views(name, model, job)[1]
            since = iteration - iteration % (self.realign or self.iterations)
            same, best = teacher.hmms.phones.states == phones.states, since >= self.soft_iterations
            require(same or best, "states needs soft_iterations=0, since it cuts up a best path.")
            if self.labels and since == 0:
                labels = read_ctm(Path(self.labels))
                parts = (
                    ([labels.get(one.whole) for one in speech.batches.utterances(n)], part)
                    for n, part in enumerate(speech.batches.parts)
                )
                batches = [
                    Aligned.labelled(own, [*map(speech.store.edges, part)], phones, model.device) for own, part in parts
                ]
                (frames,) = job.ranks.total(sum(len(batch.frames) for batch in batches))
                require(frames, f"{self.labels} has no utterance of the {name} set. Check its ids.")
                found = Alignment(batches, 0.0, frames, {})
            else:
                found = (
                    job.align(teacher, best, self.beam, speech)
                    if name == "train"
                    else speech.align(teacher, best, self.beam)
                )
                found = found if same else replace(found, batches=[batch.recut(phones) for batch in found.batches])
            job.memo[f"{name} alignment"] = found
        return job.memo[f"{name} alignment"]

    def begin(self, model: AcousticModel, job: Job) -> AcousticModel:
        """The stage's features, table and network. The network takes over the last one's weights where they fit."""
        old, hmms = model.scorer, model.hmms
        if self.features:
            extractor = job.sets.store("train", self.features).extractor
            model = model.replace(front_end=FrontEnd.deltas(extractor, self.deltas).to(model.device), adaptation=None)
            job.speech = job.listen(model)
        if self.tying or self.states or self.silence_states:
            silent, counts = self.silence_states, hmms.phones.states
            counts = [
                0,
                *(silent or n for n in counts[1:FIRST_SPEECH]),
                *(self.states or n for n in counts[FIRST_SPEECH:]),
            ]
            require(
                not hmms.phones.passing or counts == hmms.phones.states, "A landmark system's states cannot change."
            )
            phones = replace(hmms.phones, states=counts)
            hmms = monophones(phones, model.device)
            if self.tying:
                alignment, speech = self._alignment("train", model, phones, job, 0), self._views("train", model, job)[0]
                statistics = context_statistics(model, phones, self.window, alignment, speech)
                hmms = HMMs.initial(*decide(self.tying, statistics, model, job))
        scorer = self.scorer(model.front_end, hmms.tying.num_emissions, job)
        if (
            isinstance(old, NetworkScorer)
            and not self.features
            and (old.kind, old.settings) == (scorer.kind, scorer.settings)
        ):
            fresh, trained = scorer.posteriors.state_dict(), old.posteriors.state_dict()
            scorer.posteriors.load_state_dict(
                {key: (trained if trained[key].shape == new.shape else fresh)[key] for key, new in fresh.items()}
            )
        return model.with_scorer(hmms, scorer).replace(weights=Weights(self.lm_weight))

    def _targets(self, name: str, model: AcousticModel, job: Job, iteration: int) -> list[Tensor]:
        speech, generator = self._views(name, model, job)[0], job.generator()
        pairs = zip(
            self._alignment(name, model, model.hmms.phones, job, iteration).batches, speech.batches.parts, strict=True
        )
        return [
            frame_targets(aligned, model.hmms.tying, int(speech.store.lengths[part].sum()), generator)
            for aligned, part in pairs
        ]

    def _epoch(self, scorer: NetworkScorer, minibatches: Frames | Utterances, job: Job, iteration: int) -> float:
        device, plain, steps = scorer.log_priors.device, scorer.posteriors, max(job.ranks.gather(len(minibatches)))
        module = DistributedDataParallel(plain) if job.ranks.size > 1 else plain
        mixed = self.precision == "bfloat16" or (self.precision == "auto" and _has_bfloat16(device))
        total = torch.zeros((), device=device)

        def idle(posteriors: nn.Module) -> Tensor:
            """A rank that has run out must still take part in each reduction."""
            return 0 * posteriors(plain.mean.expand(2, 1 + 2 * plain.context, -1)).sum()

        def closure(loss_of: Loss) -> Tensor:
            plain.zero_grad()
            with torch.autocast(device.type, torch.bfloat16, mixed):
                loss = loss_of(module)
            loss.backward()
            nn.utils.clip_grad_norm_(plain.parameters(), MAX_GRADIENT)
            return loss.detach()

        plain.train()
        with continued(self.optimiser, list(plain.parameters()), job.state) as optimiser, _seeded(job, own=True):
            rates, losses = (
                [group["lr"] for group in optimiser.param_groups],
                chain(minibatches.losses(plain.context), repeat(idle)),
            )
            for step, loss_of in zip(track(range(steps), "Training", steps), losses, strict=False):
                done = (iteration + (step + 0.5) / steps) / self.iterations
                for group, rate in zip(optimiser.param_groups, rates, strict=True):
                    group["lr"] = rate * min(done / WARM_UP, 1 - done * self.anneal)
                total += optimiser.step(partial(closure, loss_of))  # type: ignore[arg-type]
        plain.eval().zero_grad()
        loss, count = job.ranks.total(float(total), len(minibatches))
        require(abs(loss) < torch.inf, "The network has diverged. Lower the optimiser's lr.")
        return loss / count

    @torch.no_grad()
    def _accuracy(self, model: AcousticModel, scorer: NetworkScorer, job: Job, iteration: int) -> float:
        right = counted = 0
        batches, priors = self._views("dev", model, job)[0].read(model), scorer.prior_scale * scorer.log_priors
        for targets, batch in zip(self._targets("dev", model, job, iteration), batches, strict=True):
            best = (scorer.export(batch.features, batch.offsets).values + priors).argmax(1)
            right, counted = right + int((best == targets).sum()), counted + int((targets != IGNORED).sum())
        hits, frames = job.ranks.total(right, counted)
        return 100 * hits / max(frames, 1)

    def step(self, model: AcousticModel, job: Job, iteration: int) -> AcousticModel:
        if iteration % (self.realign or self.iterations) == 0:
            job.keep("teacher", model)
            for name in "train", "dev":
                job.memo.pop(f"{name} alignment", None)
                if name in job.memo:
                    job.memo[name] = (job.memo[name][0],) * 2
        if iteration == 0:
            model = self.begin(model, job)
        scorer, tying, speech = model.scorer, model.hmms.tying, self._views("train", model, job)[0]
        assert isinstance(scorer, NetworkScorer)
        targets, counts = self._targets("train", model, job, iteration), torch.zeros_like(scorer.log_priors).double()
        for own in targets:
            counts += torch.bincount(own[own != IGNORED], minlength=len(counts))
        job.ranks.add(counts)
        scorer.log_priors.copy_((counts + PRIOR_FRAMES).log().log_softmax(0))
        model.hmms = model.hmms.reestimated(job.memo["train alignment"].moves(tying, job.ranks))
        minibatches: Frames | Utterances = Utterances(speech, model, self.beam, job.generator())
        if self.criterion == "cross_entropy":
            chunk = self.chunk or getattr(scorer.posteriors.networks[0], "chunk", CHUNK)
            minibatches = Frames(
                speech, model, targets, chunk, scorer.posteriors.stride, self.batch_frames, job.generator()
            )
        job.record.plot(loss=self._epoch(scorer, minibatches, job, iteration))
        job.record.plot(dev_frame_accuracy=self._accuracy(model, scorer, job, iteration))
        *before, now = job.record.curves["dev_frame_accuracy"]
        job.record.stopped = bool(before) and iteration >= self.soft_iterations and abs(now - before[-1]) < self.settle
        return model


@dataclass(kw_only=True)
class NetworkStart(Network, Opening):
    """Monophone networks with no Gaussian mixture: from phone `labels`, or from a flat start on soft alignments."""

    iterations: int = 16
    network: Any = field(default_factory=lambda: partial(MLP))
    states: int | None = 3
    silence_states: int | None = 3
    anneal: bool = False
    realign: int | None = 1
    settle: float = 0.1
    soft_iterations: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.states and self.silence_states, "states and silence_states must be set.")
        require(not (self.tying or self.features), "the first stage has monophones, on the run's own features=.")
        require(self.labels or self.soft_iterations, "soft_iterations must be positive: a flat model has no best path.")

    def create(self, job: Job) -> AcousticModel:
        assert self.states and self.silence_states
        device, lexicon = job.speech.resources.device, job.corpus.lexicon
        front_end = FrontEnd.deltas(job.speech.store.extractor, self.deltas).to(device)
        hmms = monophones(Phones.of(lexicon.phones, self.states, silence_states=self.silence_states), device)
        scorer = self.scorer(front_end, hmms.tying.num_emissions, job)
        return AcousticModel(front_end, lexicon, hmms, scorer, weights=Weights(self.lm_weight))

    def begin(self, model: AcousticModel, job: Job) -> AcousticModel:
        return model
