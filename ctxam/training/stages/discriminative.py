"""MCE and MMI: gradient descent on any scorer, against lattices of competitors."""

import copy
import time
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ctxam.emissions.scorer import Scorer
from ctxam.evaluation.errors import Errors, score
from ctxam.evaluation.sets import pick_weights, references_of
from ctxam.features.batches import Batch
from ctxam.kernels.ragged import sum_by
from ctxam.model.acoustic import AcousticModel
from ctxam.model.recognition import Recogniser
from ctxam.model.speech import batch_frames
from ctxam.model.storage import fingerprint
from ctxam.runtime.errors import require
from ctxam.runtime.files import digest, file_digest
from ctxam.runtime.progress import log, track
from ctxam.search.decoder import Pruning
from ctxam.search.lattice import Lattice, Weights
from ctxam.search.paths import best_paths
from ctxam.training.competitors import Competitors, Rivals
from ctxam.training.losses import MCELoss, lattice_totals
from ctxam.training.optimisers import check_partial, continued
from ctxam.training.stage import Job, Stage

VERSION = 1  # raise it when the same inputs start to give other lattices
DEV_WEIGHTS = (0.85, 1.0, 1.15)  # training moves the best LM weight, so the development error is the least of these


class _Lattices:
    """The competitors that `teacher` finds in the training and development speech, made once and kept on disk."""

    def __init__(self, stage: "Discriminative", teacher: AcousticModel, job: Job) -> None:
        self.stage, self.job, self.teacher = stage, job, teacher
        self.train, self.dev = (
            job.speech.shuffled(min(stage.batch_frames, batch_frames(teacher))),
            job.listen(teacher, "dev"),
        )
        self.rivals = Rivals(teacher, job.corpus.train, stage.lm_order)
        self.finder = Recogniser(teacher, self.rivals.graph)
        self.recogniser = Recogniser.for_language_model(teacher, job.sets.language_model, job.speech.resources)
        self.recogniser.adapt(self.dev, teacher.weights, stage.pruning)
        self._key = digest(VERSION, fingerprint(teacher), stage.pruning)
        self._texts = digest(
            str(self.rivals.ngrams), self.train.store.fingerprint, stage.pause, stage.hours, stage.shortest
        )

    def _cached(self, make: Callable[[], Competitors], *key: Any) -> Competitors:
        def timed() -> Competitors:
            started, made, findings = time.perf_counter(), make(), self.job.record.findings
            findings["lattice_seconds"] = findings.get("lattice_seconds", 0.0) + time.perf_counter() - started
            return made

        return Competitors.cached(self.job.sets.folder / "lattices" / f"{digest(self._key, *key)}.safetensors", timed)

    def training(self, number: int, weights: Weights) -> Competitors:
        make = partial(self.rivals.find, self.finder, self.train, number, weights, self.stage.pruning, self.stage.pause)
        return self._cached(
            make,
            self._texts,
            weights,
            [(one.id, one.words) for one in self.train.batches.utterances(number)],
            self.train.store.lengths[self.train.batches.parts[number]].tolist(),
        )

    def _decoded(self, batch: Batch) -> Competitors:
        offsets = batch.offsets.tolist()
        found = self.recogniser.search(
            self.dev, [(batch, pairwise(offsets))], self.teacher.weights, self.stage.dev_pruning, True
        )
        return Competitors.of([one.lattice for one in found], offsets[:-1], self.recogniser.model.hmms)

    @torch.no_grad()
    def development(self, model: AcousticModel) -> dict[str, Lattice]:
        """This rank's lattices, with the scores of `model`."""
        scorer, lattices = model.covering(self.recogniser.contexts).scorer, dict[str, Lattice]()
        key = self.dev.store.fingerprint, file_digest(self.job.sets.language_model), self.stage.dev_pruning
        for batch in self.dev.read(model):
            found = self._cached(partial(self._decoded, batch), key, [one.id for one in batch.utterances])
            acoustic = found.acoustic(scorer, batch, self.dev.backend).cpu().numpy()
            lattices.update(zip((one.id for one in batch.utterances), found.lattices(acoustic), strict=True))
        return lattices

    def error_rate(self, lattices: dict[str, Lattice], weights: Weights) -> float:
        references = {name: words for name, words in references_of(self.job.corpus.dev).items() if name in lattices}
        rates = []
        for factor in DEV_WEIGHTS:
            own = replace(weights, lm_weight=factor * weights.lm_weight)
            found = {name: self.recogniser.spell(lattice.best(own)[0]) for name, lattice in lattices.items()}
            rates.append(sum(self.job.ranks.gather(score(references, found)), Errors()).rate)
        return min(rates)


class _Displacements:
    """The optimiser's view of a scorer: how far each parameter has moved from its start, in its own step size."""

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
        for value, (parameter, first, size) in zip(self.values, self.parts, strict=True):
            parameter.copy_(first + size * value)
            parameter.grad = None

    @torch.no_grad()
    def collect(self, job: Job, share: float) -> float:
        """Take up all ranks' gradients, and add that `share` of the pull. Returns the pull's part of the loss."""
        for value, (parameter, _, size) in zip(self.values, self.parts, strict=True):
            value.grad = torch.zeros_like(value) if parameter.grad is None else parameter.grad * size
            job.ranks.add(value.grad)
            value.grad.add_(value, alpha=share * self.pull)
        return share * self.pull / 2 * sum(float(value.square().sum()) for value in self.values if self.pull)


@dataclass(kw_only=True)
class Discriminative(Stage):
    """An iteration is one pass over the data. The stage ends with the model that was best on the development set."""

    needs_dev: ClassVar[bool] = True
    iterations: int = 5
    optimiser: Any = field(default_factory=lambda: partial(torch.optim.SGD, lr=2.0))
    batch_frames: int = 100_000
    full_batch: bool = False  # one step per pass, as Quickprop needs
    prior_frames: float = 1000.0  # added to each density's occupancy, which keeps rare ones from large steps
    boost: float = 0.6  # taken off a path for each frame that has the reference's phone, which asks for a margin
    pull: float = 0.0  # towards the first model
    learn_weights: bool = False  # also train the parameters that the scorer keeps fixed, such as back-off weights
    patience: int = 2  # iterations with no gain on the development set
    lm_order: int = 1  # of the weak language model
    pause: float = 0.05  # utterances are cut after pauses of this many seconds
    refresh: int | None = None  # decode again after this many iterations
    beam: float = 11.0
    max_active: int = 1000
    lattice_beam: float = 9.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_partial(self.optimiser, "optimiser", torch.optim.Optimizer, 1)
        positive = (
            self.batch_frames,
            self.prior_frames,
            self.patience,
            self.lm_order,
            self.pause,
            self.pruning.lattice_beam,
        )
        require(
            min(positive) > 0,
            "batch_frames, prior_frames, patience, lm_order, pause and lattice_beam must be positive.",
        )
        require(
            min(self.pull, self.boost) >= 0 and (self.refresh is None or self.refresh > 0),
            "boost, pull or refresh is out of range.",
        )

    @property
    def pruning(self) -> Pruning:
        return Pruning(self.beam, self.max_active, self.lattice_beam)

    @property
    def dev_pruning(self) -> Pruning:
        """Wider, because lattices that lack what a better model would find hide its gain, and so stop it early."""
        return Pruning(self.beam + 1.5, 3 * self.max_active, self.lattice_beam)

    @abstractmethod
    def loss(self, scores: Tensor, found: Competitors, job: Job) -> Tensor:
        """Summed over the pieces, from the total `scores` [L] of the links."""

    def _backward(self, lattices: _Lattices, model: AcousticModel, number: int, job: Job) -> float:
        (batch,), found = lattices.train.read(model, [number]), lattices.training(number, model.weights)
        if len(found.words) == 0:
            return 0.0
        fixed = found.language - self.boost * found.matches - model.weights.word_penalty * (found.words >= 0)
        acoustic = found.acoustic(model.scorer, batch, lattices.train.backend)
        loss = self.loss(acoustic / model.weights.lm_weight + torch.from_numpy(fixed).to(acoustic), found, job)
        # In the units of a log-likelihood, so that one learning rate suits any LM weight.
        (loss * model.weights.lm_weight).backward()
        return loss.item()

    def _pass(self, lattices: _Lattices, model: AcousticModel, job: Job) -> float:
        """Returns the loss per thousand frames."""
        covered, count = model.covering(lattices.rivals.contexts), len(lattices.train.batches)
        frozen = [parameter for parameter in covered.scorer.parameters() if not parameter.requires_grad]
        for parameter in frozen:
            parameter.requires_grad_(self.learn_weights)
        occupancy = torch.zeros(covered.scorer.num_emissions, dtype=torch.float64, device="cpu")
        for number in track(range(count), "Finding competitors", count):
            occupancy += torch.from_numpy(lattices.training(number, model.weights).occupancy(len(occupancy)))
        job.ranks.add(occupancy)
        require(occupancy.any(), "No training utterance could be aligned. Check the transcripts.")
        start = job.kept("start").covering(lattices.rivals.contexts).scorer
        moved = _Displacements(
            covered.scorer, start, start.step_sizes(occupancy.to(model.device), self.prior_frames), self.pull
        )
        order, steps = (
            torch.randperm(count, generator=job.generator(), device="cpu").tolist(),
            max(job.ranks.gather(count)),
        )
        groups, losses = (
            [order] if self.full_batch else [order[step : step + 1] for step in range(steps)],
            dict[int, float](),
        )

        def closure(step: int) -> Tensor:
            moved.apply()
            (loss,) = job.ranks.total(sum(self._backward(lattices, covered, number, job) for number in groups[step]))
            losses.setdefault(step, loss)
            return occupancy.new_tensor(loss * model.weights.lm_weight + moved.collect(job, 1 / len(groups)))

        with continued(self.optimiser, moved.values, job.state) as optimiser:
            for step in track(range(len(groups)), "Training", len(groups)):
                optimiser.step(partial(closure, step))  # type: ignore[arg-type]
        moved.apply()
        for parameter in frozen:
            parameter.requires_grad_(False)
        finite = all(parameter.isfinite().all() for parameter in model.scorer.parameters())
        require(finite, "The parameters have diverged. Lower the optimiser's lr.")
        return 1000 * sum(losses.values()) / float(occupancy.sum())

    def step(self, model: AcousticModel, job: Job, iteration: int) -> AcousticModel:
        require(
            model.reach == 1, "Lattices have one phone of context on each side, so they cannot train four contexts."
        )
        if iteration == 0:
            job.keep("start", model)
            model = model.with_scorer(model.hmms, copy.deepcopy(model.scorer))
        if iteration % (self.refresh or self.iterations) == 0:
            job.keep("teacher", model)
            job.memo.pop("lattices", None)
        if "lattices" not in job.memo:
            job.memo["lattices"] = _Lattices(self, job.kept("teacher"), job)
        lattices: _Lattices = job.memo["lattices"]
        if iteration == 0:
            found, references = lattices.development(model), references_of(job.corpus.dev)
            model.weights = pick_weights(lattices.recogniser, found, references, model.weights, job.ranks)
            job.record.plot(dev_wer=lattices.error_rate(found, model.weights))
            log.info(
                "Before training: dev WER %.2f, with LM weight %.1f",
                job.record.curves["dev_wer"][0],
                model.weights.lm_weight,
            )
            job.keep("best", model)
        job.record.plot(loss=self._pass(lattices, model, job))
        job.record.plot(dev_wer=lattices.error_rate(lattices.development(model), model.weights))
        best = job.record.findings["best_iteration"] = int(np.argmin(job.record.curves["dev_wer"]))
        if best == iteration + 1:
            job.keep("best", model)
        job.record.stopped = iteration + 1 - best >= self.patience
        if not job.record.stopped and iteration + 1 < self.iterations:
            return model
        if best == 0:
            log.warning("Discriminative training did not lower the development error, so the model stays as it was.")
        return job.kept("best")


def _rival_paths(scores: Tensor, found: Competitors, count: int) -> list[tuple[list[np.ndarray], bool]]:
    """For each piece: the links of its `count` best other word sequences, and whether the reference is among them."""
    values, rivals = scores.detach().cpu().numpy(), []
    for (start, end), reference in zip(pairwise(found.offsets.tolist()), found.references(), strict=False):
        own = slice(start, end)
        paths = [
            path + start
            for path in best_paths(found.sources[own], found.targets[own], found.words[own], values[own], count + 1)
        ]
        others = [path for path in paths if [word for word in found.words[path].tolist() if word >= 0] != reference]
        rivals.append((others[:count], len(others) < len(paths)))
    return rivals


@dataclass(kw_only=True)
class Mce(Discriminative):
    """Minimum classification error. Each step takes its competitors from the lattices under the present scores."""

    optimiser: Any = field(default_factory=lambda: partial(torch.optim.SGD, lr=5.0))
    competitors: int = 20
    # Both far below the published 1, so that pieces that are already right still teach something.
    eta: float = 0.3
    zeta: float = 0.05
    length_power: float = 0.0  # d is divided by the piece's hundreds of frames to this power

    def __post_init__(self) -> None:
        super().__post_init__()
        MCELoss(self.competitors, self.eta, self.zeta)
        require(0 <= self.length_power <= 1, "length_power must be from 0 to 1.")

    def loss(self, scores: Tensor, found: Competitors, job: Job) -> Tensor:
        rivals, loss = _rival_paths(scores, found, self.competitors), MCELoss(self.competitors, self.eta, self.zeta)
        paths = [
            (piece * self.competitors + rank, path)
            for piece, (own, _) in enumerate(rivals)
            for rank, path in enumerate(own)
        ]
        links = np.concatenate([np.zeros(0, np.int64), *(path for _, path in paths)])
        cells = np.repeat(np.array([cell for cell, _ in paths], np.int64), [len(path) for _, path in paths])
        links_, cells_ = (torch.from_numpy(one).to(scores.device) for one in (links, cells))
        size = len(rivals) * self.competitors
        totals = sum_by(scores[links_], cells_, size).masked_fill(
            torch.bincount(cells_, minlength=size) == 0, -torch.inf
        )
        inputs = scores[-len(rivals) :], totals.view(len(rivals), -1)
        if "distances" not in job.record.findings:  # the sigmoid has a gradient only within a few 1 / zeta of zero
            distances = loss.distances(*inputs).detach().clamp(min=-1e3)
            job.record.findings["distances"] = distances.quantile(
                scores.new_tensor([0.1, 0.25, 0.5, 0.75, 0.9])
            ).tolist()
        hundreds = torch.from_numpy(found.matches[-len(rivals) :]).to(scores) / 100  # a reference matches throughout
        return loss(*inputs, hundreds**-self.length_power) * 4 / self.zeta  # so that the steepest slope is 1, as in MMI


@dataclass(kw_only=True)
class Mmi(Discriminative):
    """Maximum mutual information."""

    def loss(self, scores: Tensor, found: Competitors, job: Job) -> Tensor:
        totals, references = lattice_totals(scores, found.sources, found.targets, found.offsets).chunk(2)
        # A lattice that lacks the reference gets it, or that piece's loss would have no lower bound.
        held = scores.new_tensor([held for _, held in _rival_paths(scores, found, 20)]).bool()
        return (torch.where(held, totals, totals.logaddexp(references)) - references).sum()
