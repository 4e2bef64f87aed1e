"""Recordings as a model hears them: projected, adapted to their speakers, and aligned to their words."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.adaptation.fmllr import compose
from ctxam.adaptation.rows import RowStatistics
from ctxam.adaptation.statistics import fmllr_statistics
from ctxam.corpus.lexicon import Lexicon
from ctxam.corpus.utterance import Utterance
from ctxam.features.batches import BATCH_FRAMES, Batch, Batches
from ctxam.features.store import FeatureStore
from ctxam.hmm.models import States
from ctxam.hmm.transcripts import Units, transcript_units
from ctxam.kernels.backend import Occupancies, Posteriors, Scores
from ctxam.kernels.select import select_backend
from ctxam.model.alignment import Aligned, Alignment
from ctxam.runtime.progress import track
from ctxam.runtime.threads import one_ahead, parallel_map
from ctxam.search.aligner import BEAM, WIDE_BEAM, Word, search_with_retries, spell

if TYPE_CHECKING:
    from ctxam.model.acoustic import AcousticModel

ADAPTATION_FRAMES = 20_000  # per speaker: a dozen for each number of the transform, past which more add only time
ADAPTATION_PASSES = 3
DENSE_BATCH_FRAMES = 20_000  # for a scorer that gives all its scores at once
Transcripts = Mapping[str, Sequence[str]]


class Searched(NamedTuple):
    batch: Batch
    transcripts: list[Sequence[str]]
    units: Units
    states: States
    found: Posteriors
    model: "AcousticModel"  # as it scored this batch
    scores: Scores


def _why_no_path(model: "AcousticModel", utterance: Utterance, words: Sequence[str], frames: int) -> str:
    phones, extractor = model.hmms.phones, model.front_end.extractor
    topologies = zip(phones.symbols, phones.states, phones.skips, strict=True)
    fewest = {symbol: (states + 1) // 2 if skips else states for symbol, states, skips in topologies}
    needed = sum(
        min(sum(map(fewest.__getitem__, one.phones)) for one in model.lexicon.pronounce(word)) for word in words
    )
    if needed >= frames and not extractor.even:
        return f"{utterance.where}: the transcript needs at least {needed + 1} landmarks; there are {frames}."
    if needed > frames:
        hop = extractor.hop
        return f"{utterance.where}: the transcript needs at least {needed * hop:.2f} s; there are {frames * hop:.2f} s."
    return f"{utterance.where}: no path through the transcript stayed in the beam. Check its words, or widen the beam."


def batch_frames(model: "AcousticModel | None") -> int:
    """How many frames a batch may have for this model."""
    return BATCH_FRAMES if model is None or model.scorer.lazy else DENSE_BATCH_FRAMES


class Speech:
    """Some utterances of a store, by default all, in batches of about `frames`. Every rank must make the same calls."""

    def __init__(
        self,
        store: FeatureStore,
        indices: np.ndarray | None = None,
        frames: int = BATCH_FRAMES,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        self.store, self.resources, self.batches = store, store.resources, Batches(store, indices, frames)
        self.backend = select_backend(
            store.resources.backend, store.resources.device, torch.promote_types(dtype, torch.float32)
        )
        self.transforms: Tensor | None = None  # [speakers, D, D + 1], once the speakers are adapted to
        self._units: dict[int, Units] = {}
        self._units_for: tuple[Lexicon, Transcripts | None, list[str], int] | None = None

    def shuffled(self, frames: int) -> "Speech":
        """The same speech in batches that mix its speakers, as gradient descent needs. It cannot be adapted again."""
        order = np.random.default_rng(self.resources.seed).permutation(self.batches.indices)
        speech = Speech(self.store, order, frames)
        speech.transforms = self.transforms
        return speech

    def read(self, model: "AcousticModel", order: Iterable[int] | None = None) -> Iterator[Batch]:
        return self.batches.read(model.front_end, self.transforms, order)

    def listener(self, model: "AcousticModel") -> "AcousticModel":
        """The model that suits the features as they now are."""
        if model.adaptation and self.transforms is None:
            return model.adapter.replace(scorer=model.adaptation.unadapted)
        return model

    def units(
        self, model: "AcousticModel", number: int, transcripts: Transcripts | None = None, reach: int = 1
    ) -> tuple[list[Sequence[str]], Units]:
        """The words of batch `number`, or its `transcripts`, and their graphs with at least that `reach`."""
        lexicon, phones, reach, old = model.lexicon, model.hmms.phones, max(reach, model.reach), self._units_for
        if not (old and old[0] is lexicon and old[1] is transcripts and old[2:] == (phones.symbols, reach)):
            self._units, self._units_for = {}, (lexicon, transcripts, phones.symbols, reach)
        words: list[Sequence[str]] = [
            lexicon.spoken(one.words or ()) if transcripts is None else transcripts[one.id]
            for one in self.batches.utterances(number)
        ]
        if number not in self._units:
            self._units[number] = transcript_units(words, lexicon, phones, reach).to(self.resources.device)
        return words, self._units[number]

    @torch.no_grad()
    def _expanded(self, model: "AcousticModel", units: Units) -> tuple["AcousticModel", States]:
        model = self.listener(model).covering(units.contexts)
        return model, model.hmms.expand(units)

    @torch.no_grad()
    def _searched(
        self, batch: Batch, words: list[Sequence[str]], units: Units, model: "AcousticModel", states: States,
        viterbi: bool, beam: float,
    ) -> Searched:  # fmt: skip
        scores = model.scorer.export(batch.features, batch.offsets)
        found = search_with_retries(self.backend, scores, batch.offsets, states.graphs, viterbi, beam)
        return Searched(batch, words, units, states, found, model, scores)

    def search_batch(
        self, model: "AcousticModel", batch: Batch, words: list[Sequence[str]], units: Units, viterbi: bool, beam: float
    ) -> Searched:
        return self._searched(batch, words, units, *self._expanded(model, units), viterbi, beam)

    def search(
        self, model: "AcousticModel", viterbi: bool, beam: float, transcripts: Transcripts | None = None, reach: int = 1
    ) -> Iterator[Searched]:
        """Each batch against its own words, or against `transcripts`."""

        def prepare(number: int) -> tuple[list[Sequence[str]], Units, "AcousticModel", States]:
            words, units = self.units(model, number, transcripts, reach)
            return words, units, *self._expanded(model, units)

        pairs = zip(one_ahead(prepare, range(len(self.batches))), self.read(model), strict=True)
        for graphs, batch in track(pairs, "Aligning", len(self.batches)):
            yield self._searched(batch, *graphs, viterbi, beam)

    def align(
        self,
        model: "AcousticModel",
        viterbi: bool = True,
        beam: float = BEAM,
        transcripts: Transcripts | None = None,
        reach: int = 1,
    ) -> Alignment:
        batches, failures, total, frames = [], [], 0.0, 0
        # Without the Jacobian, a transform could raise the likelihood just by shrinking the features.
        jacobians = None if self.transforms is None else self.transforms[..., :-1].slogdet()[1].tolist()
        for batch, words, units, states, found, *_ in self.search(model, viterbi, beam, transcripts, reach):
            batches.append(Aligned.of(units.contexts, max(model.hmms.phones.states), states, found))
            for index, (score, length) in enumerate(
                zip(found.totals.tolist(), batch.offsets.diff().tolist(), strict=True)
            ):
                if score == -torch.inf:
                    utterance = batch.utterances[index]
                    failures.append((utterance.id, _why_no_path(model, utterance, words[index], length)))
                else:
                    total += score + (length * jacobians[batch.speakers[index]] if jacobians else 0)
                    frames += length
        total, count = self.resources.ranks.total(total, frames)
        return Alignment(batches, total / max(count, 1), count, dict(self.resources.ranks.join(failures)))

    def words(
        self, model: "AcousticModel", beam: float = WIDE_BEAM, transcripts: Transcripts | None = None
    ) -> Iterator[tuple[Utterance, list[Word] | str]]:
        """This rank's utterances, each with its timed words or the reason why it has none."""
        for searched, part in zip(self.search(model, True, beam, transcripts), self.batches.parts, strict=True):
            yield from zip(searched.batch.utterances, self.spelled(model, searched, part), strict=True)

    def spelled(self, model: "AcousticModel", searched: Searched, indices: np.ndarray) -> Iterator[list[Word] | str]:
        """Like `words`, for one batch's best paths. `indices` are its utterances in the store."""
        (batch, words, units, states, found, *_), edges = searched, [self.store.edges(index) for index in indices]
        timed = spell(found, batch.offsets, units, states, words, model.hmms.phones, edges)
        for utterance, said, own, result in zip(batch.utterances, words, edges, timed, strict=True):
            yield _why_no_path(model, utterance, said, len(own) - 1) if result is None else result

    def _speaker_statistics(self, model: "AcousticModel", alignment: Alignment) -> Iterator[tuple[int, RowStatistics]]:
        mixtures = model.mixture_scorer("fMLLR").mixtures()
        indices, store = self.batches.indices, self.store
        lengths = torch.from_numpy(
            np.bincount(store.speaker_of[indices], store.lengths[indices], len(store.speakers)).astype(float)
        )
        self.resources.ranks.add(lengths)
        strides = (lengths // ADAPTATION_FRAMES).clamp(min=1).long().to(self.resources.device)

        def turns() -> Iterator[tuple[int, Tensor, Occupancies]]:
            for batch, aligned in zip(self.read(model), alignment.batches, strict=True):
                kept = aligned.every(strides[batch.speakers], batch.offsets).speech().occupancies(model.hmms.tying)
                for speaker, frames in batch.by_speaker():
                    edges = torch.searchsorted(kept.frames, batch.offsets.new_tensor([frames.start, frames.stop]))
                    yield speaker, batch.features, Occupancies(*(column[slice(*edges.tolist())] for column in kept))

        def gather(turn: tuple[int, Tensor, Occupancies]) -> tuple[int, RowStatistics]:
            speaker, features, occupancies = turn
            return speaker, fmllr_statistics(self.backend, mixtures, features.to(mixtures.means), occupancies)

        return parallel_map(gather, turns(), queue=2)

    @torch.no_grad()
    def refine_transforms(self, model: "AcousticModel", alignment: Alignment) -> None:
        """Take one EM step on each speaker's transform."""
        assert model.adaptation
        dimension = len(model.front_end.matrix)
        identity = torch.eye(dimension, dimension + 1, device=self.resources.device).repeat(
            len(self.store.speakers), 1, 1
        )
        step = model.adaptation.fmllr.estimate(
            self._speaker_statistics(model, alignment), identity, self.resources.ranks
        )
        self.transforms = step if self.transforms is None else compose(step, self.transforms)

    def adapt(self, model: "AcousticModel", beam: float = BEAM, transcripts: Transcripts | None = None) -> None:
        """Estimate the speakers' transforms, if the model uses any."""
        for _ in range(ADAPTATION_PASSES if model.adaptation else 0):
            self.refine_transforms(model.adapter, self.align(model.adapter, True, beam, transcripts))
