"""Giving N-best lists the scores of a model that is too large to search with."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import torch

from ctxam.corpus.arpa import NGrams
from ctxam.corpus.text import fold
from ctxam.features.batches import Batch
from ctxam.features.store import runs
from ctxam.hmm.transcripts import transcript_units
from ctxam.kernels.ragged import offsets_of, take_rows
from ctxam.model.speech import Speech, batch_frames
from ctxam.runtime.progress import track
from ctxam.search.aligner import BEAM
from ctxam.search.lattice import Hypothesis

if TYPE_CHECKING:
    from ctxam.model.acoustic import AcousticModel

Lists = Mapping[str, Sequence[Hypothesis]]


def rescore_language(lists: Lists, words: Sequence[str], old: NGrams, new: NGrams) -> Lists:
    """With the language model `new` in place of `old`. The weights of pronunciations and pauses stay."""
    folded = {fold(word): word for word in new.words}
    spelled = [word if (word,) in new.orders[0] else folded.get(fold(word), word) for word in words]

    def rescored(one: Hypothesis) -> Hypothesis:
        before = old.log_probability([words[word] for word in one.words])
        return one._replace(language=one.language - before + new.log_probability([spelled[word] for word in one.words]))

    return {name: list(map(rescored, hypotheses)) for name, hypotheses in lists.items()}


@torch.no_grad()
def rescore_acoustics(model: "AcousticModel", speech: Speech, lists: Lists, words: Sequence[str]) -> Lists:
    """With each hypothesis aligned anew by `model`. One that cannot be is dropped, unless none can."""
    rescored: dict[str, list[Hypothesis]] = {name: [] for name in lists}
    for batch in speech.read(model):
        pairs = [(row, one) for row, utterance in enumerate(batch.utterances) for one in lists[utterance.id]]
        owners = batch.offsets.new_tensor([row for row, _ in pairs])
        lengths = batch.offsets.diff()[owners]
        parts = list(runs(lengths.tolist(), batch_frames(model)))
        for part in track(parts, "Rescoring", len(parts)):
            own, frames = pairs[part.start : part.stop], take_rows(batch.offsets, owners[part.start : part.stop])[0]
            texts: list[Sequence[str]] = [[words[word] for word in one.words] for _, one in own]
            units = transcript_units(texts, model.lexicon, model.hmms.phones, model.reach).to(model.device)
            # The hypothesis already has its pronunciations' and pauses' weights among its language scores.
            weights = {name: getattr(units.graphs, name) for name in ("log_initial", "log_final", "log_weights")}
            free = {name: torch.where(value.isfinite(), 0, value) for name, value in weights.items()}
            copies = Batch([], [], offsets_of(lengths[part.start : part.stop]), batch.features[frames])
            found = speech.search_batch(
                model, copies, texts, units._replace(graphs=replace(units.graphs, **free)), True, BEAM
            ).found
            for (row, one), total in zip(own, found.totals.tolist(), strict=True):
                rescored[batch.utterances[row].id] += [one._replace(acoustic=total)] * (total > -torch.inf)
    return {name: rescored[name] or hypotheses for name, hypotheses in lists.items()}
