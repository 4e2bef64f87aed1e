"""The exact topology of CTC, as graphs for ctxam's losses and searches."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ctxam.hmm.chains import align_chains, checked_counts, require_frames, token_chains
from ctxam.hmm.functional import Lengths, lengths_of, require_columns, uncompiled
from ctxam.hmm.spans import Span
from ctxam.hmm.transcripts import Transcripts, unpadded_rows
from ctxam.kernels.chains import Chains
from ctxam.kernels.graphs import Graphs, Origin, with_origin
from ctxam.runtime.errors import CtxamError, require, require_type
from ctxam.runtime.files import digest
from ctxam.runtime.restoring import Restorable
from ctxam.text.alphabet import Alphabet, TokenNames
from ctxam.text.files import clean

SpelledWords = list[tuple[str, list[int]]]  # a transcript's words or tokens, each with its token ids


class CTCGraphs(Restorable):
    """This module turns transcripts into `Graphs` with the exact CTC topology, for any vocabulary size.

    `HMMLoss` on these graphs is the CTC loss, but its `mean` reduction divides by the number of frames, whereas torch's
    divides by the number of tokens. `forward_backward` and `viterbi` take the graphs too.

    Args:
        tokens: The number of tokens, their names, or a mapping from each name to its id.
        blank: Id of the blank.
        separator: Name of the token between words, or None. Only transcripts that are given as text need it. Word
            pieces that begin with `▁` need none.

    Examples:
        >>> graphs = ctxam.CTCGraphs(["-", "|", "a", "b"])
        >>> scores = (9 * torch.eye(4)[[2, 0, 3, 1, 3, 3]]).log_softmax(1)[None]
        >>> [span[:3] for span in graphs.align(scores, ["ab b"])[0]]
        [('ab', 0, 3), ('b', 4, 6)]
    """

    _anchor: Tensor

    def __init__(self, tokens: int | TokenNames, blank: int = 0, separator: str | None = "|") -> None:
        super().__init__()
        self._alphabet = Alphabet(
            [str(token) for token in range(tokens)] if isinstance(tokens, int | np.integer) else tokens,
            blank,
            separator,
        )
        self.register_buffer("_anchor", torch.zeros(0), persistent=False)  # records the module's device

    @property
    def num_emissions(self) -> int:
        """The number of emissions is the size V that the last dimension of the scores must have.

        It equals the number of tokens, including the blank.
        """
        return len(self._alphabet.names)

    def _identity(self) -> dict[str, str]:
        return {"tokens": digest(self._alphabet.names, self._alphabet.blank, self._alphabet.separator)}

    def _spelled(self, transcript: object, number: int) -> tuple[SpelledWords, list[int]]:
        """Return the words or tokens of `transcript`, each with its ids, and the whole id sequence with separators.

        `number` is the transcript's index in the batch, for error messages.
        """
        alphabet = self._alphabet
        items = transcript.tolist() if isinstance(transcript, Tensor | np.ndarray) else transcript
        if not isinstance(items, Sequence):
            raise CtxamError(f"Transcript {number} must be a string, or a list of words or of token ids.")
        if all(isinstance(item, int | np.integer) for item in items):
            names = alphabet.names
            return [(names[item % len(names)], [item]) for item in items], list(items)
        for item in items:
            require_type(f"Each item of transcript {number}", item, str, "a word, unless all are token ids")
        words = clean(items).split() if isinstance(items, str) else [clean(item) for item in items]
        if len(words) > 1:
            alphabet.require_separator()
        units = alphabet.spelled_words(words, number)
        return units, alphabet.joined([tokens for _, tokens in units])

    def _chains(self, transcripts: Transcripts, target_lengths: Lengths) -> tuple[list[SpelledWords], Chains]:
        rows = [self._spelled(row, number) for number, row in enumerate(unpadded_rows(transcripts, target_lengths))]
        ids = [torch.tensor(row, dtype=torch.int64, device="cpu") for _, row in rows]
        targets = pad_sequence(ids, batch_first=True) if ids else torch.zeros(0, 0, dtype=torch.int64, device="cpu")
        sizes = [len(row) for row in ids]
        chains = token_chains(targets, sizes, len(ids), self.num_emissions, self._alphabet.blank, torch.device("cpu"))
        return [units for units, _ in rows], chains

    @uncompiled
    def forward(self, transcripts: Transcripts, target_lengths: Lengths = None) -> Graphs:
        """Build the CTC graph of each transcript.

        Args:
            transcripts: B transcripts, each a string, a list of words or a list of token ids. Each word is split into
                as few tokens as possible, which may differ from your tokeniser's split, so give ids to keep the
                tokeniser's word pieces. Ids may also be a padded tensor [B, L], or be concatenated into one row.
            target_lengths: Number of ids in each padded or concatenated transcript, shape [B].

        Returns:
            One graph per transcript, on this module's device.
        """
        graphs = self._chains(transcripts, target_lengths)[1].graphs()
        return with_origin(graphs.to(self._anchor.device), Origin(self.num_emissions))

    @torch.no_grad()
    def align(
        self, scores: Tensor, transcripts: Transcripts, lengths: Lengths = None, target_lengths: Lengths = None
    ) -> list[list[Span]]:
        """Align transcripts as `functional.forced_align` does, and group the frames into words and tokens.

        Args:
            scores: Log-probability of each token at each frame, shape [B, T, V].
            transcripts: B transcripts, in any form that `forward` takes.
            lengths: Number of valid frames in each utterance, shape [B]. By default, all T.
            target_lengths: Number of ids in each padded or concatenated transcript, shape [B].

        Returns:
            For each utterance, one `Span` per word, with its start and end in frames. The span's `phones` field holds
            the word's tokens. A transcript of ids has one span for each token.

        Raises:
            CtxamError: If the shapes do not agree, a score is NaN, or an utterance has no path.
        """
        lengths = lengths_of(scores, lengths)
        require_columns(scores, self.num_emissions)
        lengths = checked_counts("lengths", lengths, len(scores), scores.shape[1], scores.device)
        spelled, chains = self._chains(transcripts, target_lengths)
        require(len(spelled) == len(scores), f"There are {len(spelled)} transcripts for {len(scores)} utterances.")
        moved = chains.to(scores.device)
        require_frames(moved, lengths)
        places = align_chains("scores", scores, lengths, moved, "auto")
        on_path = scores.gather(2, moved.columns(places)[..., None])[..., 0].float().cpu().numpy()
        rows = zip(spelled, chains.tokens.tolist(), chains.sizes.tolist(), places.cpu().numpy(), on_path, strict=True)
        return [self._spans(units, tokens[:size], *frames) for units, tokens, size, *frames in rows]

    def _spans(self, units: SpelledWords, tokens: list[int], places: np.ndarray, scores: np.ndarray) -> list[Span]:
        frames = np.flatnonzero(places >= 0)
        edges = np.searchsorted(places[frames], np.arange(len(tokens) + 1))
        starts, ends = frames[edges[:-1]].tolist(), (frames[edges[1:] - 1] + 1).tolist()

        def span(text: str, first: int, last: int, parts: tuple[Span, ...] = ()) -> Span:
            return Span(text, starts[first], ends[last], float(scores[starts[first] : ends[last]].mean()), parts)

        of_tokens = [span(self._alphabet.names[token], place, place) for place, token in enumerate(tokens)]
        gap = len(tokens) > sum(len(own) for _, own in units)
        firsts = accumulate((len(own) + gap for _, own in units), initial=0)
        return [
            span(text, first, first + len(own) - 1, tuple(of_tokens[first : first + len(own)]))
            for (text, own), first in zip(units, firsts, strict=False)
        ]
