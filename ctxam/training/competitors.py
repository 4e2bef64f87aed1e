"""Lattices with their states fixed, which can be scored again and again as a model learns."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.numpy import load_file, save
from torch import Tensor

from ctxam.corpus.arpa import NGrams
from ctxam.corpus.kneser_ney import estimate_ngrams
from ctxam.corpus.lexicon import SILENCE, UNKNOWN, Lexicon
from ctxam.corpus.utterance import Utterance
from ctxam.emissions.scorer import Scorer, Stays
from ctxam.features.batches import Batch
from ctxam.hmm.contexts import centres, unpack
from ctxam.hmm.models import STAY, HMMs
from ctxam.hmm.transcripts import pronunciation_weight
from ctxam.hmm.tying import NO_STATE
from ctxam.kernels.backend import Backend
from ctxam.kernels.ragged import sum_by
from ctxam.model.acoustic import AcousticModel
from ctxam.model.recognition import Recogniser
from ctxam.model.speech import Searched, Speech
from ctxam.runtime.files import atomic
from ctxam.search.aligner import BEAM, Word, spell, visits
from ctxam.search.decoder import Pruning
from ctxam.search.graph import DecodingGraph
from ctxam.search.lattice import Hypothesis, Lattice, Weights

GARBAGE_WORD = "<garbage>"


@dataclass(frozen=True)
class Competitors:
    """One batch's lattices end to end, with L links in all. Their links have R stays, of which U are distinct.

    In training, the lattices of the P pieces are followed by their references, as P lattices of one link each.
    """

    offsets: np.ndarray  # of each lattice's links
    sources: np.ndarray  # [L]
    targets: np.ndarray  # [L]
    words: np.ndarray  # [L]
    language: np.ndarray  # [L]
    transitions: np.ndarray  # [L]
    stays: np.ndarray  # [3, U]: emission, first frame and end, in the batch
    stay_of: np.ndarray  # [R]
    link_of: np.ndarray  # [R]
    spoken: np.ndarray  # the references' words, each list ended by −1
    matches: np.ndarray  # [L]: frames in which the link has the reference's phone

    @classmethod
    def of(
        cls,
        lattices: Sequence[Lattice],
        starts: Sequence[int],
        hmms: HMMs,
        spoken: Sequence[int] = (),
        phones: np.ndarray | None = None,
    ) -> "Competitors":
        """From traced `lattices` that begin at the frames `starts`. With references, `phones` are the emissions'."""
        offsets = np.cumsum([0, *(len(one.words) for one in lattices)])
        lattices, starts = [Lattice.of([]), *lattices], [0, *starts]
        shifted = (
            np.add(one.stays, (first, 0, start, start))
            for one, first, start in zip(lattices, [0, *offsets], starts, strict=False)
        )
        link_of, emissions, firsts, ends = np.concatenate(list(shifted)).T
        span = int(ends.max(initial=0)) + 1
        _, chosen, stay_of = np.unique(
            (emissions * span + firsts) * span + ends, return_index=True, return_inverse=True
        )
        stays = np.stack([emissions[chosen], firsts[chosen], ends[chosen]])
        # A skip counts as any other way out of a state, for the reference and its competitors alike.
        stay = hmms.log_transitions.detach()[:, STAY].double().cpu().numpy()[stays[0]]
        moves = np.maximum(stay, -1e3) * (stays[2] - stays[1] - 1) + np.log1p(-np.exp(stay))
        matches: np.ndarray = np.zeros(len(chosen))
        if phones is not None:
            lengths = stays[2] - stays[1]
            owners, truth = np.repeat(np.arange(len(chosen)), lengths), np.full(span, -1)
            frames = np.arange(len(owners)) + (stays[2] - np.cumsum(lengths))[owners]
            said, true = phones[stays[0, owners]], np.isin(owners, stay_of[link_of >= offsets[len(offsets) // 2]])
            truth[frames[true]] = said[true]
            matches = np.bincount(owners, truth[frames] == said, len(chosen))
        links = (
            np.concatenate([getattr(one, name) for one in lattices])
            for name in ("sources", "targets", "words", "language")
        )
        transitions, matches = (np.bincount(link_of, values[stay_of], offsets[-1]) for values in (moves, matches))
        indices = (column.astype(np.int32) for column in (stays, stay_of, link_of))
        return cls(offsets, *links, transitions, *indices, np.array(spoken, np.int64), matches)  # type: ignore[call-arg]

    @classmethod
    def cached(cls, path: Path, make: Callable[[], "Competitors"]) -> "Competitors":
        try:
            return cls(**load_file(path))
        except (OSError, SafetensorError, TypeError):
            made = make()
        with atomic(path) as scratch:
            scratch.write_bytes(save({one.name: np.ascontiguousarray(getattr(made, one.name)) for one in fields(cls)}))
        return made

    def references(self) -> list[list[int]]:
        return [words[:-1].tolist() for words in np.split(self.spoken, np.flatnonzero(self.spoken < 0) + 1)[:-1]]

    def occupancy(self, emissions: int) -> np.ndarray:
        """The references' frames [E]."""
        own, starts, ends = self.stays[:, self.stay_of[self.link_of >= self.offsets[len(self.offsets) // 2]]]
        return np.bincount(own, ends - starts, emissions)

    def acoustic(self, scorer: Scorer, batch: Batch, backend: Backend) -> Tensor:
        """Each link's acoustic score [L] under `scorer`, in float64 and differentiable."""
        columns = self.stays, self.stay_of, self.link_of, self.transitions
        stays, stay_of, link_of, transitions = (torch.from_numpy(one).to(batch.offsets.device) for one in columns)
        scores = scorer.score_stays(batch.features, batch.offsets, Stays(*stays.long()), backend)
        return sum_by(scores.index_select(0, stay_of), link_of.long(), len(transitions)) + transitions

    def lattices(self, acoustic: np.ndarray) -> Iterator[Lattice]:
        """With these scores [L] on their links, and no times."""
        columns, empty = (self.sources, self.targets, self.words, acoustic, self.language), Lattice.of([])
        for start, end in pairwise(self.offsets.tolist()):
            yield Lattice._make([*(column[start:end] for column in columns), *empty[-2:]])


def _weak_word(word: str, lexicon: Lexicon) -> list[str]:
    """What stands for `word` in the weak language model: nothing, if it is only a silence."""
    if all(variant.phones == (SILENCE,) for variant in lexicon.pronounce(word)):
        return []
    return [lexicon.spelling(word) or GARBAGE_WORD]


class Rivals:
    """Finds competitors in training speech, under a language model of `order` on the training `utterances`."""

    def __init__(self, model: AcousticModel, utterances: Sequence[Utterance], order: int) -> None:
        self.lexicon = lexicon = model.lexicon
        texts = (
            [own for word in lexicon.spoken(one.words or ()) for own in _weak_word(word, lexicon)] for one in utterances
        )
        self.ngrams: NGrams = estimate_ngrams(texts, order)
        widened = lexicon | Lexicon([(GARBAGE_WORD, UNKNOWN[0])])
        self.graph = DecodingGraph.build(widened, self.ngrams, model.hmms.phones, 1)
        self.numbers = {word: number for number, word in enumerate(self.graph.words)}
        self.contexts = unpack(torch.from_numpy(self.graph.keys), 1).to(model.device)

    def _reference(
        self, words: list[Word], start: int, end: int, stays: np.ndarray, weights: Weights
    ) -> tuple[Lattice, list[int]]:
        """One piece's aligned `words`, whose times are frames, as a lattice of one link that has paid its penalties."""
        after = [*(word.start for word in words[1:]), end]
        said = [
            (word.text, tuple(phone.text for phone in word.phones), word.end < next_)
            for word, next_ in zip(words, after, strict=False)
        ]
        text = [own for word in words for own in _weak_word(word.text, self.lexicon)]
        language = pronunciation_weight(
            said, not words or words[0].start > start, self.lexicon
        ) + self.ngrams.log_probability(text)
        own = stays[slice(*np.searchsorted(stays[:, 2], [start, end]))] - (0, 0, start, start)
        link = Lattice.of([Hypothesis([], 0.0, language - weights.word_penalty * len(text))])
        return link._replace(stays=own), [self.numbers[word] for word in text]

    @staticmethod
    def _stays(searched: Searched, hmms: HMMs) -> np.ndarray:
        visited, starts, ends = visits(searched.found, searched.found.states)
        emissions = hmms.tying(searched.units.contexts).flatten()[searched.states.origins[visited]]
        return torch.stack([0 * starts, emissions, starts, ends], dim=1).cpu().numpy()

    @torch.no_grad()
    def find(
        self, recogniser: Recogniser, speech: Speech, number: int, weights: Weights, pruning: Pruning, pause: float
    ) -> Competitors:
        """For batch `number`, cut after each pause of that many seconds. What cannot be aligned has no pieces."""
        model, (batch,) = recogniser.whole, speech.read(recogniser.whole, [number])
        searched, offsets = (
            speech.search_batch(model, batch, *speech.units(model, number), True, BEAM),
            batch.offsets.tolist(),
        )
        frames = [np.arange(start, end + 1) for start, end in pairwise(offsets)]
        timed = spell(
            searched.found,
            batch.offsets,
            searched.units,
            searched.states,
            searched.transcripts,
            model.hmms.phones,
            frames,
        )
        stays, hmms = self._stays(searched, recogniser.model.hmms), recogniser.model.hmms
        pieces, references, spoken = [], [], []
        for words, own, index in zip(timed, frames, speech.batches.parts[number], strict=True):
            if not words:
                continue
            seconds = speech.store.edges(index)
            gaps = [seconds[int(b.start - own[0])] - seconds[int(a.end - own[0])] for a, b in pairwise(words)]
            cuts = [place for place, gap in enumerate(gaps, 1) if gap >= pause - 1e-6]
            edges = [own[0], *(int(words[cut].start) for cut in cuts), own[-1]]
            for (first, last), (start, end) in zip(pairwise([0, *cuts, len(words)]), pairwise(edges), strict=True):
                reference, text = self._reference(words[first:last], start, end, stays, weights)
                pieces.append((start, end))
                references.append(reference)
                spoken += [*text, -1]
        found = list(recogniser.search(speech, [(batch, pieces)], weights, pruning, True))
        table = hmms.tying(self.contexts)
        phones = table.new_zeros(hmms.tying.num_emissions + 1).index_put_(
            (table - NO_STATE,), centres(self.contexts)[:, None]
        )[1:]
        return Competitors.of(
            [*(one.lattice for one in found), *references],
            [start for start, _ in pieces] * 2,
            hmms,
            spoken,
            phones.cpu().numpy(),
        )
