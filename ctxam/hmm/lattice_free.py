"""Lattice-free MMI (Povey et al., Interspeech 2016; from a flat start, Hadian et al., Interspeech 2018)."""

import math
import random
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ctxam.hmm.compiler import compile_transcripts
from ctxam.hmm.contexts import TRIPHONES, Window
from ctxam.hmm.functional import (
    Lengths,
    NanPolicy,
    check_nan_policy,
    check_reduction,
    lengths_of,
    reduced,
    require_one_target,
    search,
    uncompiled,
    without_nans,
)
from ctxam.hmm.phone_ngram import FourGramCounts, PhoneNgram, ngram_labels
from ctxam.hmm.phones import POSITION_BITS, SILENCE, Phones, Position
from ctxam.hmm.timelines import Numerators, Timeline, chunk_numerators_of
from ctxam.hmm.topology import Topology
from ctxam.hmm.transcript_graphs import TranscriptGraphs
from ctxam.hmm.transcripts import Tokenised, Transcripts, Unknown, tokenised
from ctxam.hmm.tying import ListTying, Tying, untied
from ctxam.hmm.words import Word
from ctxam.kernels.denominator import RANGE, Denominator
from ctxam.kernels.graphs import Graphs, Origin, origin_of, with_origin
from ctxam.kernels.select import select_backend
from ctxam.runtime.errors import require, require_not_negative, require_positive, require_setting, require_type
from ctxam.runtime.resources import memory_of, summing_device
from ctxam.runtime.restoring import Restorable, bytes_tensor, tensor_bytes
from ctxam.text.lexicon import Lexicon
from ctxam.text.lexicon_files import LexiconSource, as_lexicon
from ctxam.text.tokens import Token

CHAIN = Topology([[0, 1], [0, 2], [1, 1], [1, 2]])  # a state for the phone's first frame, then a looping state
HISTORIES = 2000
EDGE_PAUSE, INNER_PAUSE = 0.8, 0.2  # probabilities of a sampled pause at an utterance's edge and between words


def chain_phones(speech: Sequence[str]) -> Phones:
    """Return the phone set of the `speech` phones, with the topology of Kaldi's chain models for every phone.

    That topology has one state for the phone's first frame, followed by an optional state with a self-loop.
    """
    return Phones.of(speech).with_topologies({"speech": CHAIN, "silence": CHAIN})


def left_biphones(phones: Phones) -> ListTying:
    """Return the untied left-biphone tying, in which silence and garbage are context-independent."""
    return untied(phones, Window(1, 0, position=False))


def sampled_labels(transcripts: Iterable[Sequence[Token]], lexicon: Lexicon, tying: Tying) -> Iterator[np.ndarray]:
    """Yield a phone sequence for each transcript, with pronunciations and pauses that are chosen at random.

    The phones are encoded as labels of the phone n-gram. The random generator is seeded with the transcript's text, so
    a transcript always gives the same sequence.
    """
    pause = [SILENCE << POSITION_BITS]
    for tokens in transcripts:
        chance = random.Random(" ".join(token.text for token in tokens))
        words = [word for token in tokens for word in chance.choice(token.readings)]
        labels = pause * (chance.random() < EDGE_PAUSE or not words)
        for place, word in enumerate(words, 1):
            labels += tying.phones.labels(chance.choice(lexicon.pronounce(word)).phones)
            labels += pause * (chance.random() < (EDGE_PAUSE if place == len(words) else INNER_PAUSE))
        packed = np.array(labels, np.int64)
        yield ngram_labels(packed >> POSITION_BITS, packed & ((1 << POSITION_BITS) - 1), tying)


def _require_chain(tying: Tying) -> None:
    chain = all(tying.phones.topology(phone) == CHAIN for phone in range(1, len(tying.phones)))
    require(
        chain and tying.window.left <= 1 and not tying.window.right and not tying.window.silence,
        "LFMMILoss needs a tying of left biphones with two states per phone. Use a chain model's tying, or leave out "
        "the tying to get untied left biphones.",
    )


class _Denominator(torch.autograd.Function):
    """The autograd function that gives, for each sequence, the log of the summed weight of all denominator paths.

    The gradient is the occupancy of each emission at each frame.
    """

    @staticmethod
    def forward(
        ctx: Any, scores: Tensor, graph: Denominator, lengths: Tensor, leak: float, whole: bool, backend: str
    ) -> Tensor:
        tops = scores.amax(2, keepdim=True).nan_to_num(neginf=0.0)
        likelihoods = (scores - tops).clamp_(min=-RANGE if scores.dtype == torch.float32 else -math.inf).exp_()
        kernels = select_backend(backend, scores.device, scores.dtype)
        totals, occupancies = kernels.denominator(graph, likelihoods, lengths, leak, whole)
        ctx.save_for_backward(occupancies)
        return (totals + tops.sum((1, 2), dtype=torch.float64)).to(scores.dtype)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return ctx.saved_tensors[0] * upstream[:, None, None], None, None, None, None, None


class LFMMILoss(Restorable):
    """The lattice-free MMI loss is `log denominator − log numerator`, on raw network outputs about 30 ms apart.

    The numerator sums over the alignments of the transcript, and the denominator over all phone sequences of a phone
    n-gram. Create the loss with `from_transcripts` or `from_alignments`. An utterance with no path counts as zero, with
    a warning. The state dict holds the n-gram, the tying and the lexicon.

    Args:
        graphs: The `TranscriptGraphs` with the lexicon and a tying of two-state left biphones. Give the same object to
            a `Decoder`.
        ngram: The phone n-gram of the denominator.
        leak: Leaky-HMM coefficient: the probability, at each frame, that a denominator path jumps to a random state.
            That state is drawn by how often each state of the phone n-gram occurs in the training data.
        l2: Weight of the penalty on half the sum of the squared outputs.
        cross_entropy: Weight of the cross-entropy between a second output head and the numerator's posteriors. It
            applies only when `forward` is given `second`.
        boost: In the denominator, each score is lowered by `boost` (in nats) times the score's posterior in the
            numerator, so the transcript must win by a margin (boosted MMI; Povey et al., ICASSP 2008). No gradient
            flows through those posteriors. With boosting, the loss can be negative, and decoding works best with a
            higher language-model weight. The default is 0. Try values up to 0.5, although 0.5 did not lower the word
            error rate on five hours of LibriSpeech.
        reduction: How the sequences' losses are combined: `mean` (per frame of the utterances that have a path), `sum`
            or `none`.
        backend: The kernels to use: `auto`, `torch`, `numba` or `triton`.
        nan: How a NaN or +inf output is handled. With `raise`, it is an error. With `propagate`, the loss and its
            gradient are NaN, so that a `GradScaler` skips the step.

    Examples:
        >>> criterion = ctxam.LFMMILoss.from_transcripts(["hi you", "you"], {"hi": "HH AY", "you": "Y UW"})
        >>> output = torch.zeros(2, 20, criterion.num_emissions)
        >>> bool(criterion(output, [20, 12], ["hi you", "you"]) > 0)
        True
    """

    _extra_keys = ("saved_ngram",)
    _without_extras = (
        "This state dict is from version 0.2 or earlier, and lacks the phone n-gram of LFMMILoss. The loss keeps the "
        "n-gram that it was built with, so build it from the same transcripts as the saved one."
    )
    nan: NanPolicy = "raise"
    boost = 0.0  # the default for a loss that was pickled without this attribute
    _copies_for: Tying | None = None  # the tying that the cached denominator graphs were built for

    def __init__(
        self,
        graphs: TranscriptGraphs,
        ngram: PhoneNgram,
        *,
        leak: float = 0.1,
        l2: float = 5e-5,
        cross_entropy: float = 0.1,
        boost: float = 0.0,
        reduction: Literal["mean", "sum", "none"] = "mean",
        backend: str = "auto",
        nan: NanPolicy = "raise",
    ) -> None:
        super().__init__()
        require_type("graphs", graphs, TranscriptGraphs, "a ctxam.TranscriptGraphs; see LFMMILoss.from_transcripts")
        _require_chain(graphs.hmms.tying)
        check_nan_policy(nan)
        require_not_negative(leak=leak, l2=l2, cross_entropy=cross_entropy)
        require(0 <= boost < math.inf, f"boost must be finite and not negative, but it is {boost}.")
        check_reduction(reduction)
        self.graphs = graphs
        self.leak = leak
        self.l2 = l2
        self.cross_entropy = cross_entropy
        self.boost = boost
        self.reduction = reduction
        self.backend = backend
        self.nan = nan
        self._ngram = ngram
        self._copies: dict[tuple[torch.device, torch.dtype], Denominator] = {}

    def _extra_state(self) -> dict[str, Tensor]:
        return {"saved_ngram": bytes_tensor(self._ngram.to_bytes())}

    def _restore(self, state: Mapping[str, Tensor]) -> None:
        self._ngram, self._copies_for = PhoneNgram.from_bytes(tensor_bytes(state["saved_ngram"])), None

    def _current_tying(self) -> Tying:
        """Return the tying of `self.graphs`, and drop the cached denominator graphs if that tying has been replaced."""
        tying = self.graphs.hmms.tying
        if tying is not self._copies_for:
            _require_chain(tying)
            fitting = self._ngram.following.shape[1] == len(tying.phones) * len(Position)
            require(
                fitting,
                "The loss's TranscriptGraphs and its phone n-gram have different phone sets. Load the state dict of "
                "the whole loss, not only that of its graphs.",
            )
            self._copies = {}
            vars(self)["_copies_for"] = tying  # plain assignment would register the tying as a submodule
        return tying

    def _denominator_for(self, device: torch.device, dtype: torch.dtype) -> Denominator:
        tying = self._current_tying()
        if (device, dtype) not in self._copies:
            self._copies[device, dtype] = self._ngram.denominator(tying).to(device, dtype)
        return self._copies[device, dtype]

    @staticmethod
    def _graphs(lexicon: LexiconSource, tying: Any, unknown: Unknown) -> TranscriptGraphs:
        words = as_lexicon(lexicon)
        return TranscriptGraphs(words, tying=tying or left_biphones(chain_phones(words.phones)), unknown=unknown)

    @classmethod
    def _of(
        cls, graphs: TranscriptGraphs, sequences: Iterable[np.ndarray], histories: int, settings: dict[str, Any]
    ) -> "LFMMILoss":
        require_setting(
            isinstance(histories, int) and histories >= 0, "histories", histories, "a whole number of at least 0"
        )
        return cls(
            graphs, PhoneNgram.estimate(FourGramCounts.of(sequences), len(graphs.hmms.phones), histories), **settings
        )

    @classmethod
    def from_transcripts(
        cls,
        transcripts: Transcripts,
        lexicon: LexiconSource,
        *,
        tying: Any = None,
        histories: int = HISTORIES,
        unknown: Unknown = "warn",
        **settings: Any,
    ) -> "LFMMILoss":
        """Build the loss from transcripts alone, for flat-start training without an alignment.

        Args:
            transcripts: All transcripts of the training set, from which the phone n-gram is estimated.
            lexicon: A lexicon file, or a mapping from words to pronunciations, as for `TranscriptGraphs`.
            tying: The state tying of a chain (LF-MMI) model, which is `model.hmms.tying`, or the `TranscriptGraphs`
                that `ContextClustering.grow` returns. By default, every left biphone has its own two outputs.
            histories: Maximum number of 4-gram states (histories of three phones) that are added to the denominator's
                phone trigram.
            unknown: How a word that the lexicon lacks is handled. With `warn` it becomes the garbage phone, and with
                `error` it is refused.
            settings: Other keyword arguments of `LFMMILoss`, such as `leak` or `l2`.

        Returns:
            The loss. Its `num_emissions` is the number of outputs that the network needs.
        """
        graphs = cls._graphs(lexicon, tying, unknown)
        tokens = tokenised(transcripts, None, graphs.lexicon, unknown)
        return cls._of(graphs, sampled_labels(tokens, graphs.lexicon, graphs.hmms.tying), histories, settings)

    @classmethod
    def from_alignments(
        cls,
        alignments: Iterable[Sequence[Word]],
        lexicon: LexiconSource,
        *,
        tying: Any = None,
        histories: int = HISTORIES,
        **settings: Any,
    ) -> "LFMMILoss":
        """Build the loss with a phone n-gram that is estimated from forced alignments.

        Args:
            alignments: The aligned words of each training utterance, which are the `words` of an `Aligner`'s results.
            lexicon: A lexicon file, or a mapping from words to pronunciations, as for `TranscriptGraphs`.
            tying: The state tying of a chain (LF-MMI) model, which is `model.hmms.tying`, or the `TranscriptGraphs`
                that `ContextClustering.grow` returns. By default, every left biphone has its own two outputs.
            histories: Maximum number of 4-gram states (histories of three phones) that are added to the denominator's
                phone trigram.
            settings: Other keyword arguments of `LFMMILoss`, such as `leak` or `l2`.

        Returns:
            The loss. Its `num_emissions` is the number of outputs that the network needs.
        """
        graphs = cls._graphs(lexicon, tying, "warn")
        sequences = (Timeline.of(words, graphs.hmms.phones).labels(graphs.hmms.tying) for words in alignments)
        return cls._of(graphs, sequences, histories, settings)

    @property
    def num_emissions(self) -> int:
        """The number of emissions is the number of outputs E that the network must have.

        It equals the number of tied states in `graphs`.
        """
        return self.graphs.num_emissions

    def require_memory(self, batch: int, frames: int, device: torch.device) -> None:
        """Check that the denominator computation for a minibatch can fit in a device's memory.

        Args:
            batch: Number of sequences in the minibatch.
            frames: Number of output frames in each sequence.
            device: The device on which the loss is computed.

        Raises:
            CtxamError: If the estimated memory is more than the device has.
        """
        states = len(self._ngram.histories)
        needed = 4 * batch * frames * (states * (2 if device.type == "cuda" else 1) + 4 * self.num_emissions)
        require(
            needed <= memory_of(device),
            f"The denominator has {states:,} states, and would need {needed / 2**30:.0f} GiB for {batch} sequences of "
            f"{frames} frames, which is too large for memory. Use smaller batches or a smaller `histories`, which is "
            "the number of 4-gram states in the phone n-gram.",
        )

    def _prepared(self, output: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor]:
        """Validate the network's `output` [B, T, E], and return it together with `lengths` as a tensor [B].

        The returned output is in float32 or a higher precision, and its padding frames are set to zero.
        """
        lengths = lengths_of(output, lengths)
        count = self.num_emissions
        require(output.shape[2] == count, f"output must be [B, T, {count}], not {list(output.shape)}.")
        require(
            lengths.shape == output.shape[:1],
            f"The shape of lengths must be [{len(output)}], not {list(lengths.shape)}.",
        )
        host = summing_device(output.device)
        output, lengths = output.to(host), lengths.to(host)
        self.require_memory(output.shape[0], output.shape[1], output.device)
        padding = torch.arange(output.shape[1], device=output.device) >= lengths[:, None]
        return output.to(torch.promote_types(output.dtype, torch.float32)).masked_fill(padding[..., None], 0), lengths

    @uncompiled
    def _losses(
        self, scores: Tensor, boosted: Tensor, lengths: Tensor, numerators: Tensor, matches: Tensor | None, whole: bool
    ) -> tuple[Tensor, Tensor]:
        """Return the LF-MMI loss [B] and the number of frames [B] of each sequence.

        Both values are zero for a sequence that has no path.
        """
        denominator = self._denominator_for(scores.device, scores.dtype)
        with torch.autocast(scores.device.type, enabled=False):
            losses = _Denominator.apply(boosted, denominator, lengths, self.leak, whole, self.backend) - numerators
        counted = losses.isfinite()
        if self.l2:
            losses = losses + self.l2 / 2 * torch.linalg.vector_norm(scores, dim=(1, 2)).square()
        if matches is not None:
            losses = losses - self.cross_entropy * matches
        return losses.masked_fill(~counted, 0), lengths * counted

    def _log_posteriors(self, second: Tensor, scores: Tensor, lengths: Tensor) -> Tensor:
        require_type("second", second, Tensor, "a tensor [B, T, E]")
        require(
            second.shape == scores.shape,
            f"The shape of the argument second must be {list(scores.shape)}, not {list(second.shape)}.",
        )
        return self._prepared(second, lengths)[0].log_softmax(2)

    @uncompiled
    def numerators(self, transcripts: Transcripts | Tokenised) -> Numerators:
        """Build the numerator graphs of whole utterances, to give to `forward` in place of their `transcripts`.

        Building the graphs takes about a millisecond of CPU time for each utterance, during which a GPU would idle. So
        build them before the training step, for example in a `DataLoader`'s `collate_fn` with the loss on the CPU.

        Args:
            transcripts: B transcripts, each a string, a list of words or a list of word ids.

        Returns:
            The graphs, on this module's device. `forward` moves them to the device of the outputs. To select part of
            the batch, index the result's `graphs`.
        """
        hmms = self.graphs.hmms
        tokens = tokenised(transcripts, None, self.graphs.lexicon, self.graphs.unknown)
        units = compile_transcripts(tokens, self.graphs.lexicon, hmms.phones, TRIPHONES)
        weighted = self._ngram.weighted(units, self._current_tying()).to(hmms.log_transitions.device)
        return Numerators(with_origin(hmms.expand(weighted).graphs, self._origin))

    @property
    def _origin(self) -> Origin:
        return Origin(self.num_emissions, ngram=self._ngram.checksum)

    @uncompiled
    def _numerators_of(self, target: Transcripts | Graphs | Numerators) -> Numerators:
        if not isinstance(target, Graphs | Numerators):
            return self.numerators(target)
        numerators = target if isinstance(target, Numerators) else Numerators(target)
        origin = origin_of(numerators.graphs)
        # Plain transcript graphs lack the n-gram's weights and states, so rebuild them.
        if origin and origin.transcripts is not None:
            return self.numerators(Tokenised(origin.transcripts))
        is_own = origin == self._origin or numerators.emissions is not None  # graphs of chunks have no origin
        require(is_own, "These graphs are not from this loss. Build them with its `numerators` method.")
        return numerators

    def chunk_numerators(
        self,
        alignments: Sequence[Sequence[Word] | Timeline],
        starts: Sequence[float],
        frames: int,
        *,
        hop: float = 0.03,
        tolerance: float = 0.05,
    ) -> Numerators:
        """Build the numerator graphs of B chunks cut from aligned utterances, to give to `forward` later.

        Args:
            alignments: For each chunk, the `words` of its whole utterance, from an `Aligner`.
            starts: The time in its utterance at which each chunk begins, in seconds.
            frames: Number of output frames in each chunk.
            hop: The time from one output frame to the next, in seconds.
            tolerance: How far a phone may move from its aligned time, in seconds.

        Returns:
            The numerators, on this module's device. `forward` moves them to the device of the outputs.
        """
        require(
            len(alignments) == len(starts) > 0,
            f"There are {len(alignments)} alignments and {len(starts)} start times. Each chunk needs an alignment and "
            "a start time, and there must be at least one chunk.",
        )
        require_positive(hop=hop)
        require_not_negative(tolerance=tolerance)
        require(frames > 0, f"A chunk must have at least one frame, not {frames}.")
        tying = self._current_tying()
        timelines = [words if isinstance(words, Timeline) else Timeline.of(words, tying.phones) for words in alignments]
        times = np.array(starts, float)[:, None] + (np.arange(frames) + 0.5) * hop
        return chunk_numerators_of(timelines, times, tolerance, self._ngram, tying)

    def forward(
        self,
        output: Tensor | None = None,
        lengths: Lengths = None,
        transcripts: Transcripts | Numerators | None = None,
        second: Tensor | None = None,
        *,
        scores: Tensor | None = None,
        graphs: Graphs | Numerators | None = None,
    ) -> Tensor:
        """Compute the lattice-free MMI loss of a minibatch.

        Args:
            output: The network's raw outputs, shape [B, T, E].
            lengths: The number of valid frames in each sequence, shape [B]. By default, all T.
            transcripts: The transcripts of B whole utterances.
            second: The logits of an optional second output head, shape [B, T, E]. That head is trained by cross-entropy
                with the numerator's posteriors as its targets, which regularises the network.
            scores: Another name for `output`, so that this loss takes the same keywords as `HMMLoss`.
            graphs: In place of `transcripts`, the result of `numerators` or of `chunk_numerators`. Plain transcript
                graphs, from `self.graphs(transcripts)`, are accepted too and give the same loss. They save no time,
                because they lack the phone n-gram's weights and so are built again.

        Returns:
            A scalar, or shape [B] with `reduction="none"`.
        """
        require(
            (output is None) != (scores is None),
            "Give the loss the network's outputs once, as scores or output, which are two names for one argument.",
        )
        require_one_target(transcripts, graphs)
        given: Any = scores if output is None else output
        target: Any = transcripts if graphs is None else graphs
        scores, lengths = self._prepared(given, lengths)
        scores, nans = without_nans(scores, lengths) if self.nan == "propagate" else (scores, 0)
        graphs, emissions, forbidden = self._numerators_of(target).to(scores.device)
        logs = None if second is None else self._log_posteriors(second, scores, lengths)
        if emissions is None or forbidden is None:
            searched = search(scores, graphs, lengths, best=False, backend=self.backend, warn=True)
            # Cancel the probability of ½ that the HMMs put on each transition.
            totals = searched.totals + (lengths - 1).to(scores) * math.log(2)
            boosted = scores.sub(searched.scores.detach(), alpha=self.boost) if self.boost else scores
        else:
            require(
                forbidden.shape[:2] == scores.shape[:2],
                f"The numerator graphs were built for {len(forbidden)} chunks of {forbidden.shape[1]} frames, but the "
                f"network's output has shape {list(scores.shape)}. Each chunk needs an alignment and a start time, and "
                "the numerators must have as many frames as the output.",
            )
            columns = emissions[:, None].expand(-1, scores.shape[1], -1)
            of_states = scores.gather(2, columns).masked_fill(forbidden, -math.inf)
            searched = search(of_states, graphs, lengths, best=False, backend=self.backend)
            totals = searched.totals
            boosted = scores.scatter_add(2, columns, searched.scores.detach() * -self.boost) if self.boost else scores
            logs = None if logs is None else logs.gather(2, columns)
        matches = None if logs is None else (searched.scores * logs).sum((1, 2))
        losses, frames = self._losses(scores, boosted, lengths, totals, matches, whole=emissions is None)
        return reduced(losses + nans, frames, self.reduction).to(given.device)

    def chunks(
        self,
        output: Tensor,
        lengths: Lengths,
        alignments: Sequence[Sequence[Word] | Timeline],
        starts: Sequence[float],
        second: Tensor | None = None,
        *,
        hop: float = 0.03,
        tolerance: float = 0.05,
    ) -> Tensor:
        """Compute the loss on chunks that are cut from aligned utterances.

        Args:
            output: The network's raw outputs, shape [B, T, E].
            lengths: Number of valid frames in each chunk, shape [B]. None means all T.
            alignments: For each chunk, the `words` of its whole utterance, from an `Aligner`.
            starts: The time in its utterance at which each chunk begins, in seconds.
            second: The logits of an optional second output head, shape [B, T, E]. That head is trained by cross-entropy
                with the numerator's posteriors as its targets, which regularises the network.
            hop: The time from one output frame to the next, in seconds.
            tolerance: How far a phone may move from its aligned time, in seconds.

        Returns:
            A scalar, or shape [B] with `reduction="none"`.
        """
        lengths = lengths_of(output, lengths)
        numerators = self.chunk_numerators(alignments, starts, output.shape[1], hop=hop, tolerance=tolerance)
        # Call this class's `forward`, because a subclass's override may accept only transcripts.
        return LFMMILoss.forward(self, output, lengths, numerators, second)
