"""Decoding the scores of a CTC model, with or without a lexicon and a language model."""

import math
import os
import unicodedata
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ctxam.decoders.base import AlignedReference, WordDecoder, warn_of_unknown_words
from ctxam.hmm.chains import chain_paths
from ctxam.hmm.functional import Lengths, uncompiled
from ctxam.hmm.words import Phone, Word
from ctxam.kernels.chains import Chains
from ctxam.runtime.errors import require, require_type, some_of
from ctxam.runtime.files import digest, file_digest
from ctxam.runtime.settings import with_overrides
from ctxam.runtime.threads import parallel_map
from ctxam.search.beam_search import NOTHING, Decoded, Pruning, SearchStatistics
from ctxam.search.ctc_network import CTCLexicon, CTCNetwork, Spelling, read_spellings
from ctxam.search.ctc_search import Settings, search_ctc
from ctxam.search.graph import Vocabulary
from ctxam.search.lattice import Lattice, Weights
from ctxam.search.paths import best_path
from ctxam.search.results import Transcription, check_nbest
from ctxam.search.word_model import MARKS, WordModel
from ctxam.text.alphabet import Alphabet, TokenNames
from ctxam.text.words import fold, strip_punctuation

WITH_LM = Weights(0.5, -1.0), Pruning(beam=20.0, max_active=200, lattice_beam=10.0)
# On the acoustic scale, these beams equal the beams of WITH_LM.
WITHOUT_LM = Weights(1.0, 0.0), Pruning(beam=10.0, max_active=200, lattice_beam=5.0)
UNKNOWN_PENALTY = 1.0
TOKENS_PER_FRAME = 32


def _lost_marks(word: str, written: str) -> bool:
    """Tell whether `written`, the spelling of `word` in CTC tokens, lacks punctuation that `word` has at its ends.

    Such a spelling counts as a different word, so the decoder treats `word` as one that the tokens cannot spell.
    """
    return len(word) - len(strip_punctuation(word)) > len(written) - len(strip_punctuation(written))


def _spellings_of(model: WordModel, alphabet: Alphabet, lm: str | Path) -> list[Spelling]:
    """Spell each word of the language model with the CTC tokens.

    Words that the tokens cannot spell are left out, with a warning.
    """
    spelled = {word: alphabet.spell(word) or [] for word in model.words}
    lost = [word for word, tokens in spelled.items() if not tokens or _lost_marks(word, alphabet.text(tokens))]
    require(len(lost) < len(spelled), f"The tokens can spell no word of {lm}. Give a lexicon that spells its words.")
    if lost:
        warnings.warn(f"The tokens cannot spell these words of {lm}: {some_of(lost)}.", stacklevel=3)
    for word in lost:
        del spelled[word]
    return [Spelling(alphabet.text(tokens), tokens, False, word) for word, tokens in spelled.items()]


class CTCDecoder(WordDecoder):
    """This decoder finds words and their times in the scores of a CTC model, by Viterbi beam search.

    A path scores `acoustic / lm_weight + language − word_penalty · words`. With neither a lexicon nor a language model,
    the best path is the greedy one. With only a language model, words that it lacks can still be recognised. The search
    runs on the CPU's threads, for scores on any device, and tries the blank and the 32 best other tokens of each frame.

    Args:
        tokens: The names of the model's outputs, or a mapping from each name to its id, as a Hugging Face
            `tokenizer.get_vocab()` returns. They may be letters, phones, or word pieces that begin a word with `▁`.
            Special tokens such as `<s>` add no letters to a word.
        lexicon: The only words that may be recognised. Give a list of words, a file with lines of `WORD` or of
            `WORD TOKEN…`, or a mapping from each word to its spelling in tokens, as `"c a t"`, or to a list of such
            spellings.
        lm: An ARPA file of words, plain or gzipped. Its words may differ from the tokens in letter case.
        blank: Id of the blank.
        separator: Name of the token between words, or None if there is none. Word pieces need none. In a script
            such as Chinese, the lexicon or the language model finds the words even where the model writes no separator.
        lm_weight: Language-model weight, by which the acoustic scores are divided. The default is 0.5 with a language
            model and 1 without. `tune` finds the best value.
        word_penalty: Penalty that is subtracted for each word. The default is −1 with a language model and 0 without.
        unknown_penalty: Penalty for each letter of a word that the language model lacks, in addition to the score of
            `<unk>`. The default is 1, and infinity forbids such words. It needs a language model and no lexicon.
        beam: How far a path's score (defined above) may fall below the best score, in natural-log units. The default is
            20 with a language model and 10 without.
        max_active: Maximum number of hypotheses in the beam. The default is 200.
        lattice_beam: How far a path's score may fall below the best score for the path to be kept in a lattice or an
            N-best list, in the units of `beam`. The default is 10 with a language model and 5 without.
        frame_seconds: The time from one frame to the next in seconds, from which the words' times are computed. wav2vec
            2.0 and HuBERT have 0.02.

    Examples:
        >>> decoder = ctxam.CTCDecoder(["<pad>", "|", "a", "b"])
        >>> (result,) = decoder(9 * torch.eye(4)[[2, 0, 3, 1, 3, 3]][None])
        >>> [(word.text, word.start, word.end) for word in result.timed_words]
        [('ab', 0.0, 0.06), ('b', 0.08, 0.12)]
    """

    def __init__(
        self,
        tokens: TokenNames,
        lexicon: CTCLexicon | None = None,
        lm: str | Path | None = None,
        blank: int = 0,
        separator: str | None = "|",
        *,
        lm_weight: float | None = None,
        word_penalty: float | None = None,
        unknown_penalty: float | None = None,
        beam: float | None = None,
        max_active: int | None = None,
        lattice_beam: float | None = None,
        frame_seconds: float = 0.02,
    ) -> None:
        weights, pruning = WITHOUT_LM if lm is None else WITH_LM
        super().__init__(
            with_overrides(weights, lm_weight=lm_weight, word_penalty=word_penalty),
            with_overrides(pruning, beam=beam, max_active=max_active, lattice_beam=lattice_beam),
        )
        require_type("lm", lm, str | os.PathLike | None, "the path of an ARPA file")
        require(0 < frame_seconds < math.inf, f"frame_seconds must be positive, not {frame_seconds}.")
        spells_unknown_words = lm is not None and lexicon is None
        require(
            spells_unknown_words or unknown_penalty is None,
            "unknown_penalty needs an lm and no lexicon, because only then can words that the language model lacks be "
            "recognised.",
        )
        penalty = UNKNOWN_PENALTY * spells_unknown_words if unknown_penalty is None else float(unknown_penalty)
        require(penalty >= 0, f"unknown_penalty must not be negative, not {unknown_penalty}.")
        self._frame_seconds = frame_seconds
        self._letter_penalty = penalty if penalty < math.inf else 0.0
        self._alphabet = alphabet = Alphabet(tokens, blank, separator)
        if lexicon is None:
            alphabet.require_separator()
        spellings = [] if lexicon is None else read_spellings(lexicon, alphabet)
        self._model = model = None if lm is None else WordModel(Path(lm))
        if model and lm and lexicon is None:
            spellings = _spellings_of(model, alphabet, lm)
        elif model and (lacking := sorted({word for word, *_ in spellings if not model.knows(word)} - set(MARKS))):
            warnings.warn(f"{lm} lacks these words of the lexicon: {some_of(lacking)}.", stacklevel=2)
        self._network, self._words = CTCNetwork.of(alphabet, spellings, model, lexicon is None and penalty < math.inf)
        self._sources = {"language model": "" if lm is None else file_digest(Path(lm))}
        self._spellings = {fold(spelling.word): spelling for spelling in reversed(spellings)}

    @property
    def num_emissions(self) -> int:
        """The number of emissions is the size V that the last dimension of the scores must have.

        It equals the number of tokens, including the blank.
        """
        return len(self._alphabet.names)

    def _identity(self) -> dict[str, str]:
        return {"tokens": digest(self._alphabet.names, self._alphabet.blank), **self._sources}

    def _units(self) -> Tensor:
        return torch.arange(self.num_emissions, device="cpu")

    def _prepared(self, scores: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor]:
        scores, lengths = super()._prepared(scores, lengths)
        require(scores.detach().amax(2).isfinite().all(), "scores has a frame in which every token has −inf.")
        return scores.log_softmax(2), lengths

    def _named(self, lattice: Lattice, numbers: dict[str, int]) -> Lattice:
        """Return `lattice` with its words renumbered by the word-to-id mapping `numbers`.

        New words, including out-of-vocabulary words that the search spelled token by token, are added to `numbers`.
        """
        words = lattice.words.copy()
        links, tokens = lattice.segments[:2]
        spelled: dict[int, list[int]] = {}
        is_unknown = words[links] == len(self._words)
        for link, token in zip(links[is_unknown].tolist(), tokens[is_unknown].tolist(), strict=True):
            spelled.setdefault(link, []).append(token)
        for link, word in enumerate(words.tolist()):
            if word >= 0:
                text = self._alphabet.text(spelled[link]) if link in spelled else self._words[word]
                words[link] = numbers.setdefault(text, len(numbers))
        return lattice._replace(words=words)

    def _search(
        self, scores: Tensor, lengths: Tensor, weights: Weights, lattices: bool, tracing: bool
    ) -> tuple[list[Decoded], Vocabulary]:
        is_frame = torch.arange(scores.shape[1], device=scores.device) < lengths[:, None]
        rows = scores.flatten(0, 1).index_select(0, is_frame.flatten().nonzero()[:, 0])
        blank = lengths.new_full((1,), self._alphabet.blank)
        pauses = rows.index_select(1, blank)
        others = rows.index_fill_(1, blank, -math.inf).topk(min(TOKENS_PER_FRAME, self.num_emissions - 1))
        tokens = torch.cat([blank.expand(len(rows), 1), others.indices], 1).cpu().numpy()
        values = torch.cat([pauses, others.values], 1).cpu().numpy()
        beam, max_active = float(self._pruning.beam), int(self._pruning.max_active)
        settings = Settings(1 / weights.lm_weight, float(weights.word_penalty), self._letter_penalty, beam, max_active)
        frames = lengths.tolist()
        offsets = np.cumsum([0, *frames])

        def search(row: int) -> tuple[Lattice, bool]:
            inputs = tokens[offsets[row] : offsets[row + 1]], values[offsets[row] : offsets[row + 1]]
            return search_ctc(self._network, settings, *inputs, float(self._pruning.lattice_beam * lattices))

        numbers: dict[str, int] = {}
        decodings = []
        for length, (found, is_complete) in zip(frames, parallel_map(search, range(len(frames))), strict=True):
            lattice = self._named(found, numbers)
            decodings.append(
                Decoded(lattice, lattice, SearchStatistics(length, 0, int(not is_complete))) if length else NOTHING
            )
        return decodings, Vocabulary(list(numbers), set())

    def _spelled(self, words: list[str], number: int) -> list[Spelling]:
        spelled = []
        for word in words:
            if known := self._spellings.get(fold(word)):
                spelled.append(known)
                continue
            for _, tokens in self._alphabet.spelled_words([word], number):
                text = self._alphabet.text(tokens) or word
                spelled.append(self._spellings.get(fold(text), Spelling(text, tokens, False, text)))
        return spelled

    def _align(self, scores: Tensor, lengths: Tensor, sentences: list[list[str]]) -> list[AlignedReference]:
        alphabet, model = self._alphabet, self._model
        spelled = [self._spelled(words, number) for number, words in enumerate(sentences)]
        # Many models emit a separator after the last word too, and Chinese models emit none. Align each variant of the
        # transcript, and keep the variant that scores best.
        forms = [[alphabet.joined([spelling.tokens for spelling in own]) for own in spelled]]
        if alphabet.separator is not None:
            forms.append([[*row, alphabet.separator] for row in forms[0]])
            if any(alphabet.is_unspaced):
                forms.append([[token for token in row if token != alphabet.separator] for row in forms[0]])
        paths = []
        for rows in forms:
            ids = [torch.tensor(row, dtype=torch.int64, device="cpu") for row in rows]
            sizes = torch.tensor([len(row) for row in ids], device="cpu")
            chains = Chains(pad_sequence(ids, batch_first=True), sizes, alphabet.blank)
            totals, places = chain_paths(scores, lengths, chains.to(scores.device), "auto")
            paths.append(zip(totals.tolist(), chains.columns(places.cpu()).numpy(), strict=True))
        references, lacking = [], []
        for own, length, *found in zip(spelled, lengths.tolist(), *paths, strict=True):
            acoustic, emissions = max(found, key=lambda path: path[0])
            words, language, unknown = [spelling.word for spelling in own], 0.0, []
            if model:
                listed = [word if model.knows(word) else source for word, *_, source in own]
                unknown = [word for word in listed if not model.knows(word)]
                letters = sum(len(unicodedata.normalize("NFD", word)) for word in unknown)
                language = model.sentence_score(listed) - self._letter_penalty * letters
            references.append(AlignedReference(words, acoustic, language, emissions[:length]))
            lacking += unknown
        if self._network.unknown == -math.inf:  # otherwise the search itself allows unknown words
            warn_of_unknown_words(lacking)
        return references

    def _timed(self, lattice: Lattice, vocabulary: Vocabulary) -> tuple[list[Word], list[float]]:
        """Return the timed words on the lattice's best path, and each word's posterior probability."""
        if len(lattice.words) == 0:
            return [], []
        path = best_path(lattice.sources, lattice.targets, lattice.scores(self._weights))
        path = path[lattice.words[path] >= 0]
        offsets = self._network.symbol_offsets
        parts: list[list[Phone]] = [[] for _ in path]
        for place, token, *frames in zip(
            *(column.tolist() for column in lattice.segments.of_links(path)[:4]), strict=True
        ):
            if offsets[token + 1] > offsets[token]:
                times = (round(frame * self._frame_seconds, 6) for frame in frames)
                parts[place].append(Phone(self._alphabet.names[token], *times))
        numbers = lattice.words[path].tolist()
        starts, ends = lattice.frames[lattice.sources[path]], lattice.frames[lattice.targets[path]]
        confidences = lattice.overlapping(self._weights, numbers, (starts + ends) // 2)
        texts = vocabulary.lookup(numbers)
        words = [
            Word(text, own[0].start, own[-1].end, tuple(own), (text,), confidence)
            for text, own, confidence in zip(texts, parts, confidences, strict=True)
        ]
        return words, confidences

    @uncompiled
    def forward(
        self, scores: Tensor, lengths: Lengths = None, nbest: int = 0, times: bool = True
    ) -> list[Transcription]:
        """Decode a batch of CTC scores into words.

        Args:
            scores: The model's logits or log-probabilities, shape [B, T, V].
            lengths: Number of valid frames in each utterance, shape [B]. By default, all T.
            nbest: Maximum number of sentences to list in each result's `nbest`.
            times: Whether the results get `timed_words` and `confidences`. A word lasts from its first token to its
                last, and the word's `phones` field holds its tokens. A CTC model emits each token for only a frame or
                so, however long the sound lasts, so the times are coarse.

        Returns:
            One result per utterance, with its `words` and `text`.
        """
        check_nbest(nbest)
        with torch.no_grad():
            prepared = self._prepared(scores, lengths)
            decodings, vocabulary = self._search(*prepared, self._weights, lattices=nbest > 0 or times, tracing=True)
        results = []
        for decoded in decodings:
            words, confidences = self._timed(decoded.lattice, vocabulary) if times else ([], [])
            result = Transcription.of(decoded, vocabulary, self._weights, nbest)
            results.append(replace(result, timed_words=words, confidences=confidences))
        return results
