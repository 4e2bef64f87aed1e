"""Adapting a model's mixtures to the transcribed recordings that it is about to align."""

import copy
from collections.abc import Iterable, Sequence
from itertools import chain

import torch
from torch import Tensor

from ctxam.adaptation.fmllr import FMLLR
from ctxam.emissions.mixtures import MixtureScorer
from ctxam.emissions.updates import StructuralMAP
from ctxam.features.feature_set import FeatureSet
from ctxam.features.front_end import FrontEnd
from ctxam.hmm.alignment import StateAlignment
from ctxam.hmm.contexts import centres
from ctxam.hmm.phones import FIRST_SPEECH
from ctxam.hmm.tying import Tying, phone_contexts
from ctxam.inference.speaker_adapter import SpeakerAdapter
from ctxam.inference.state_aligner import StateAligner
from ctxam.kernels.backend import MixtureStatistics, Occupancies
from ctxam.kernels.select import select_backend
from ctxam.model.model import Adaptation, Model
from ctxam.runtime.progress import log
from ctxam.runtime.resources import Resources
from ctxam.search.forced import BEAM
from ctxam.text.tokens import Normaliser

PASSES = 3
LEAST_SECONDS = 10.0
CAUTIOUS_FMLLR = FMLLR(prior_frames=500.0)  # since the model was not trained on adapted features
# Densities adapt only in classes. Otherwise the model would learn the transcripts' errors and be confident of them.
BY_PHONE = StructuralMAP(density_frames=None)


@torch.no_grad()
def accumulate(
    scorer: MixtureScorer, features: FeatureSet, front_end: FrontEnd, occupancies: list[Occupancies]
) -> MixtureStatistics:
    """Return the mixture statistics of `features`, summed over all ranks, given the `occupancies` of each batch."""
    resources = features.resources
    backend = select_backend(resources.backend, resources.device)
    mixtures = scorer.mixtures()
    statistics = MixtureStatistics.zeros(mixtures)
    frames = features.mapped(lambda _, batch: batch.features, front_end)
    backend.accumulate_batches(mixtures, zip(frames, occupancies, strict=True), statistics)
    resources.ranks.all_reduce(*statistics.tensors())
    return statistics


def emission_classes(tying: Tying, contexts: Iterable[Tensor]) -> list[Tensor]:
    """Group the E emissions (tied states) into adaptation classes, and return the class ids [E] at three levels.

    The levels are speech or non-speech, the phone, and the HMM state of the phone. An emission's phone and state are
    found by applying `tying` to each phone alone and to the phone `contexts`. Emissions that are never reached in this
    way share one extra class, which counts as speech.
    """
    width = max(tying.phones.states)
    alone = phone_contexts(tying.phones, tying.window, next(tying.buffers()).device)
    # The extra last entry absorbs NO_STATE, the padding of phones with fewer states, and is dropped below.
    states = alone.new_full((tying.num_emissions + 1,), len(tying.phones) * width)
    for some in chain([alone], contexts):
        places = centres(some)[:, None] * width + torch.arange(width, device=some.device)
        states.scatter_reduce_(0, tying(some).flatten() % len(states), places.flatten(), "amin")
    states = states[:-1]
    return [(states // width >= FIRST_SPEECH).long(), states // width, states]


def adapted_mixtures(
    prior: MixtureScorer,
    model: Model,
    features: FeatureSet,
    alignment: StateAlignment,
    classes: Sequence[Tensor],
    rule: StructuralMAP,
) -> MixtureScorer:
    """Return a copy of the mixtures `prior`, adapted to `features` by the structural MAP `rule`.

    `alignment` aligns the features to the HMM states of `model`.
    """
    occupancies = [aligned.occupancies(model.hmms.tying) for aligned in alignment.batches]
    adapted = copy.deepcopy(prior)
    rule.update(adapted, accumulate(adapted, features, model.front_end, occupancies), classes)
    return adapted


def seen_contexts(alignment: StateAlignment, resources: Resources) -> list[Tensor]:
    """Return the phone contexts in the graphs of `alignment`, as one tensor for each batch of every rank."""
    shares = resources.ranks.gather([aligned.contexts.cpu() for aligned in alignment.batches])
    return [contexts.to(resources.device) for contexts in chain(*shares)]


def self_adapted(model: Model, features: FeatureSet, normaliser: Normaliser) -> tuple[Model, FeatureSet]:
    """Return `model` with its mixtures adapted to `features` by structural MAP, and the features adapted by fMLLR.

    The Gaussians are adapted in classes, such as all those of one phone, and not one by one. With less than
    `LEAST_SECONDS` of audio, the model and the features are returned unchanged. In a distributed run, every process
    must call this function.
    """
    prior, resources = model.mixture_scorer("Adapting to the recordings"), features.resources
    (seconds,) = resources.ranks.total(sum(features.store.recordings[index].seconds for index in features.indices))
    if seconds < LEAST_SECONDS:
        return model, features
    log.info("Adapting the model to these %.0f s of audio.", seconds)
    classes: list[Tensor] = []
    for _ in range(PASSES):
        alignment = StateAligner(model, BEAM, normaliser=normaliser).align(features)
        classes = classes or emission_classes(model.hmms.tying, seen_contexts(alignment, resources))
        if not (model.adaptation or prior.laplacian):  # a speaker-adaptive model has its transforms already
            adaptive = model.replace(adaptation=Adaptation(model.mixture_scorer("fMLLR"), CAUTIOUS_FMLLR))
            features = SpeakerAdapter(adaptive).refine(features, alignment)
        model = model.replace(scorer=adapted_mixtures(prior, model, features, alignment, classes, BY_PHONE))
    return model, features
