"""Rescoring N-best lists with an acoustic model whose contexts are too wide for the decoding graph."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch

from ctxam.features.feature_set import Batch, FeatureSet
from ctxam.inference.scoring import batch_frames
from ctxam.inference.state_aligner import CompiledTranscripts, StateAligner
from ctxam.kernels.ragged import offsets_of, runs, take_rows
from ctxam.model.model import Model
from ctxam.runtime.progress import track
from ctxam.search.lattice import Hypothesis
from ctxam.text.tokens import Token


def _unweighted(transcripts: CompiledTranscripts) -> CompiledTranscripts:
    """Return `transcripts` with the finite log weights of their graphs set to 0.

    A hypothesis's language score already includes the probabilities of its pronunciations and pauses, so the new
    acoustic score must not count them again.
    """
    graphs = transcripts.graphs.graphs
    weights = {name: getattr(graphs, name) for name in ("log_initial", "log_final", "log_weights")}
    free = replace(graphs, **{name: torch.where(value.isfinite(), 0, value) for name, value in weights.items()})
    return transcripts._replace(graphs=transcripts.graphs._replace(graphs=free))


@torch.no_grad()
def rescore_acoustics(
    model: Model, features: FeatureSet, lists: Mapping[str, Sequence[Hypothesis]], words: Sequence[str]
) -> dict[str, Sequence[Hypothesis]]:
    """Return the N-best `lists` with new acoustic scores, from aligning each hypothesis with `model`.

    A hypothesis that cannot be aligned is dropped. If none of a list can be aligned, that list is left unchanged.
    """
    aligner = StateAligner(model)
    rescored: dict[str, list[Hypothesis]] = {name: [] for name in lists}
    for batch in features.batches(model.front_end):
        names = [utterance.id for utterance in batch.utterances]
        entries = [(row, hypothesis) for row, name in enumerate(names) for hypothesis in lists[name]]
        rows = batch.offsets.new_tensor([row for row, _ in entries])
        lengths = batch.offsets.diff()[rows]
        parts = [slice(run.start, run.stop) for run in runs(lengths.tolist(), batch_frames(model))]
        for part in track(parts, "Rescoring", len(parts)):
            frames, _ = take_rows(batch.offsets, rows[part])
            copies = Batch([], [], offsets_of(lengths[part]), batch.features[frames])
            tokens = [[Token.plain(words[word]) for word in hypothesis.words] for _, hypothesis in entries[part]]
            totals = aligner.best_paths(features, copies, _unweighted(aligner.compile(tokens))).posteriors.totals
            for (row, hypothesis), total in zip(entries[part], totals.tolist(), strict=True):
                if total > -math.inf:
                    rescored[names[row]].append(hypothesis._replace(acoustic=total))
    return {name: rescored[name] or hypotheses for name, hypotheses in lists.items()}
