"""MCE and MMI: gradient descent on any scorer, against lattices of competitors."""

import copy
from abc import abstractmethod
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctxam.evaluation.sets import pick_weights, references_of
from ctxam.kernels.ragged import sum_by
from ctxam.model.acoustic import AcousticModel
from ctxam.runtime.errors import require
from ctxam.runtime.progress import log, track
from ctxam.search.paths import best_paths
from ctxam.training.competitors import Competitors
from ctxam.training.lattices import LatticeStore, Searching
from ctxam.training.losses import MCELoss, lattice_totals
from ctxam.training.optimisers import Displacements, check_partial, continued
from ctxam.training.stage import Job


@dataclass(kw_only=True)
class Discriminative(Searching):
    """An iteration is one pass over the data. The stage ends with the model that was best on the development set."""

    iterations: int = 5
    optimiser: Any = field(default_factory=lambda: partial(torch.optim.SGD, lr=2.0))
    full_batch: bool = False  # one step per pass, as Quickprop needs
    prior_frames: float = 1000.0  # added to each density's occupancy, which keeps rare ones from large steps
    boost: float = 0.6  # taken off a path for each frame that has the reference's phone, which asks for a margin
    pull: float = 0.0  # towards the first model
    learn_weights: bool = False  # also train the parameters that the scorer keeps fixed, such as back-off weights
    patience: int = 2  # iterations with no gain on the development set
    refresh: int | None = None  # decode again after this many iterations

    def __post_init__(self) -> None:
        super().__post_init__()
        check_partial(self.optimiser, "optimiser", torch.optim.Optimizer, 1)
        require(min(self.prior_frames, self.patience) > 0, "prior_frames and patience must be positive.")
        require(
            min(self.pull, self.boost) >= 0 and (self.refresh is None or self.refresh > 0),
            "boost, pull or refresh is out of range.",
        )

    @abstractmethod
    def loss(self, scores: Tensor, found: Competitors, job: Job) -> Tensor:
        """Summed over the pieces, from the total `scores` [L] of the links."""

    def _backward(self, lattices: LatticeStore, model: AcousticModel, number: int, job: Job) -> float:
        (batch,), found = lattices.train.read(model, [number]), lattices.training(number, model.weights)
        if len(found.words) == 0:
            return 0.0
        fixed = found.language - self.boost * found.matches - model.weights.word_penalty * (found.words >= 0)
        acoustic = found.acoustic(model.scorer, batch, lattices.train.backend)
        loss = self.loss(acoustic / model.weights.lm_weight + torch.from_numpy(fixed).to(acoustic), found, job)
        # In the units of a log-likelihood, so that one learning rate suits any LM weight.
        (loss * model.weights.lm_weight).backward()
        return loss.item()

    def _pass(self, lattices: LatticeStore, model: AcousticModel, job: Job) -> float:
        """Returns the loss per thousand frames."""
        covered, count = model.covering(lattices.rivals.contexts), len(lattices.train.batches)
        frozen = [parameter for parameter in covered.scorer.parameters() if not parameter.requires_grad]
        for parameter in frozen:
            parameter.requires_grad_(self.learn_weights)
        if "occupancy" not in job.memo:
            job.memo["occupancy"] = lattices.occupancy(model.weights)
        occupancy = job.memo["occupancy"]
        start = job.kept("start").covering(lattices.rivals.contexts).scorer
        moved = Displacements(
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
            return occupancy.new_tensor(loss * model.weights.lm_weight + moved.collect(job.ranks, 1 / len(groups)))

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
            job.memo.pop("occupancy", None)
        if "lattices" not in job.memo:
            job.memo["lattices"] = LatticeStore(self, job.kept("teacher"), job)
        lattices: LatticeStore = job.memo["lattices"]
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
