"""Sequence-discriminative training in one call: decode, score the reference, and weigh it against its competitors."""

import math
from typing import Literal, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor, nn

from ctxam.decoders.base import Sentences, WordDecoder
from ctxam.decoders.lattice import Lattice, path_sums
from ctxam.evaluation.errors import count_edits, normalise
from ctxam.hmm.functional import (
    Lengths,
    NanPolicy,
    check_nan_policy,
    check_reduction,
    lengths_of,
    uncompiled,
    without_nans,
)
from ctxam.hmm.operator import NOT_FINITE, warn_of_left_out
from ctxam.kernels.ragged import sum_by
from ctxam.losses.mce import MCELoss
from ctxam.runtime.errors import CtxamError, require, require_type
from ctxam.search.paths import nbest_paths, sentence_paths
from ctxam.search.totals import lattice_total

Criterion = Literal["mce", "mmi", "boosted_mmi", "mwer"]
BOOST, COMPETITORS = 0.1, 20
# The MCE defaults are far below 1, which is the published η, so that an utterance whose reference wins or loses by a
# wide margin still has a gradient.
ETA, ZETA = 0.3, 0.05


class _LatticeAndReference(NamedTuple):
    """One utterance's decoded lattice and reference transcript, from which a sequence loss is computed.

    `sources`, `targets`, `words` and `scores` describe the lattice's links. The words of the lattice and the reference
    are normalised as for WER scoring, and share one numbering.
    """

    sources: np.ndarray
    targets: np.ndarray
    words: np.ndarray  # −1 on a link with no word, or with a noise
    scores: Tensor
    sentence: np.ndarray  # the reference's words
    aligned: Tensor  # the score of the reference's forced alignment


def _mmi(contest: _LatticeAndReference) -> Tensor:
    """Return one utterance's MMI loss, which is the negative log posterior of the reference transcript.

    The numerator is the total score of the reference's paths in the lattice, or the score of the reference's forced
    alignment if that is higher, as when the beam pruned the aligned path. The denominator is the sum of the numerator
    and the lattice's other paths, so the loss is never negative.
    """
    *own, links = sentence_paths(contest.sources, contest.targets, contest.words, contest.sentence)
    everything, in_lattice = lattice_total(contest.scores, *contest[:2]), lattice_total(contest.scores[links], *own)
    reference = in_lattice if in_lattice >= contest.aligned else contest.aligned
    top = everything.maximum(reference).detach()
    return ((everything - top).exp() - (in_lattice - top).exp() + (reference - top).exp()).log() + top - reference


def _nbest(contest: _LatticeAndReference, count: int) -> tuple[Tensor, list[np.ndarray], Tensor]:
    """Return the reference's score, the lattice's best `count` competing sentences, and the competitors' scores."""
    paths = nbest_paths(contest.sources, contest.targets, contest.words, contest.scores.detach().numpy(), count + 1)
    sentences = [words[words >= 0] for words in (contest.words[path] for path in paths)]
    scores = path_sums(contest.scores, paths)
    others = [rank for rank, words in enumerate(sentences) if not np.array_equal(words, contest.sentence)]
    own = [scores[rank] for rank in range(len(paths)) if rank not in others]
    # The decoder may take a language-model back-off arc that scores better than the exact n-gram, so the reference can
    # score higher in the lattice than in its forced alignment.
    reference = max([*own, contest.aligned], key=lambda score: float(score.detach()))
    return reference, [sentences[rank] for rank in others[:count]], scores[others[:count]]


class SequenceLoss(nn.Module):
    """A sequence-discriminative loss, from a network's scores and the transcripts.

    Each call decodes the batch into lattices, and aligns the transcripts. Every path is scored as the decoder scores
    it, with the decoder's language model and weights. The reference transcript is always among the paths, even if the
    beam pruned it. Start from a trained network. A weak language model of the training transcripts, such as a unigram,
    leaves more errors to learn from. An utterance whose transcript has no path counts as zero, with a warning.

    | `criterion` | The loss of one utterance |
    | --- | --- |
    | `mce` | `MCELoss` of the reference and the best other sentences, from 0 to 1 |
    | `mmi` | the negative log posterior of the reference in the lattice |
    | `boosted_mmi` | the `mmi` loss, where each path loses `boost` for each frame that has the reference's phone |
    | `mwer` | the expected number of word errors, over the reference and the best other sentences |

    Args:
        decoder: A `Decoder` or a `CTCDecoder`. Its `beam` and `lattice_beam` limit how far a competing sentence's score
            may lie below the best score.
        criterion: `mce`, `mmi`, `boosted_mmi` or `mwer`.
        scale: A factor on the scores of all paths. A value below 1 flattens their posteriors.
        boost: The amount that is subtracted from a path's score for each frame at which the path has the same phone (or
            CTC token) as the aligned reference. The reference must then win by a margin. The default is 0.1 for
            `boosted_mmi`, and 0 for `mce` and `mwer`, which also accept a positive value.
        competitors: For `mce` and `mwer`, the number of best-scoring sentences other than the reference that are taken
            from the lattice. The default is 20.
        eta: For `mce`, the sharpness of the soft maximum over the competitors. The default is 0.3.
        zeta: For `mce`, the slope of the sigmoid. The default is 0.05.
        reduction: `mean` (over the utterances that have a path), `sum` or `none`.
        nan: `raise` refuses a NaN or +inf score. With `propagate`, the loss and its gradient are NaN, so that a
            `GradScaler` skips the step.

    Examples:
        >>> graphs = ctxam.TranscriptGraphs("lexicon.txt", states=1)
        >>> criterion = ctxam.SequenceLoss(ctxam.Decoder(graphs, "lm.arpa"), criterion="mmi")
        >>> scores = torch.zeros(2, 20, graphs.num_emissions, requires_grad=True)
        >>> criterion(scores, [20, 12], ["new moon", "moon"]).backward()
    """

    def __init__(
        self,
        decoder: WordDecoder,
        criterion: Criterion = "mce",
        *,
        scale: float = 1.0,
        boost: float | None = None,
        competitors: int | None = None,
        eta: float | None = None,
        zeta: float | None = None,
        reduction: Literal["mean", "sum", "none"] = "mean",
        nan: NanPolicy = "raise",
    ) -> None:
        super().__init__()
        require_type("decoder", decoder, WordDecoder, "a ctxam.Decoder or a ctxam.CTCDecoder")
        choices = get_args(Criterion)
        require(criterion in choices, f"criterion must be one of {', '.join(choices)}, not {criterion!r}.")
        check_reduction(reduction)
        check_nan_policy(nan)
        require(0 < scale < math.inf, f"scale must be positive, not {scale}.")
        require(boost is None or 0 <= boost < math.inf, f"boost must be finite and at least 0, not {boost}.")
        require(criterion != "mmi" or not boost, 'boost has no effect with mmi. Use criterion="boosted_mmi".')
        require(
            criterion == "mce" or eta is zeta is None, f"eta and zeta have no effect with {criterion}. Remove them."
        )
        is_listing = criterion in ("mce", "mwer")
        require(is_listing or competitors is None, f"competitors has no effect with {criterion}. Remove it.")
        require_type("competitors", competitors, int | np.integer | None, "a whole number")
        self.decoder = decoder
        # The graphs are kept as a submodule, so that the state dict restores them.
        self.graphs = decoder._for_training()
        self.criterion = criterion
        self.scale = scale
        self.boost = BOOST * (criterion == "boosted_mmi") if boost is None else boost
        self.reduction = reduction
        self.nan = nan
        settings = zip((competitors, eta, zeta), (COMPETITORS, ETA, ZETA), strict=True)
        self._mce = MCELoss(*(default if value is None else value for value, default in settings))  # type: ignore[arg-type]

    def _boosts(self, lattice: Lattice, reference: Lattice) -> Tensor:
        """Return the amount that boosting subtracts from the score of each link of `lattice`, shape [links].

        The amount is `boost` times the number of frames at which the link has the same phone as `reference`.
        """
        assert lattice._link_frames and reference._link_frames
        units = self.decoder._units()
        links, frames, emissions = lattice._link_frames
        matches = units[emissions] == units[reference._link_frames.emissions][frames]
        return self.boost * sum_by(matches.double(), links, len(lattice.words))

    def _contest(self, lattice: Lattice, reference: Lattice) -> _LatticeAndReference:
        numbers: dict[str, int] = {}
        noises = self.decoder._noises()

        def numbered(own: Lattice) -> np.ndarray:
            distinct, places = np.unique(own.words.numpy(), return_inverse=True)
            texts = ("" if word < 0 else own.vocabulary[word] for word in distinct.tolist())
            scored = ("" if text in noises else " ".join(normalise([text])) for text in texts)
            return np.array([numbers.setdefault(text, len(numbers)) if text else -1 for text in scored], np.int64)[
                places
            ]

        scores, aligned = lattice.scores(), reference.scores().sum()
        if self.boost:
            scores, aligned = (
                scores - self._boosts(lattice, reference),
                aligned - self._boosts(reference, reference).sum(),
            )
        words, sentence = numbered(lattice), numbered(reference)
        ends = lattice.sources.numpy(), lattice.targets.numpy()
        return _LatticeAndReference(*ends, words, self.scale * scores, sentence[sentence >= 0], self.scale * aligned)

    def _loss(self, contest: _LatticeAndReference) -> Tensor:
        if self.criterion in ("mmi", "boosted_mmi"):
            return _mmi(contest)
        reference, sentences, scores = _nbest(contest, self._mce.competitors)
        if self.criterion == "mce":
            return self._mce(reference[None], nn.functional.pad(scores, (0, 1), value=-math.inf)[None])
        said = list(map(str, contest.sentence))
        errors = [count_edits(said, list(map(str, words))).total for words in sentences]
        return torch.cat([reference[None], scores]).softmax(0) @ scores.new_tensor([0, *errors])

    @uncompiled
    def forward(self, scores: Tensor, lengths: Lengths = None, transcripts: Sentences | None = None) -> Tensor:
        """Compute the loss of a minibatch.

        Args:
            scores: The log score of every emission at every frame, as the decoder takes them, shape [B, T, E].
            lengths: Number of valid frames in each utterance, shape [B]. By default, all T.
            transcripts: B strings, or B lists of words.

        Returns:
            A scalar, or shape [B] with `reduction="none"`, on the device of the scores and in at least float32.
        """
        lengths = lengths_of(scores, lengths)
        if transcripts is None:
            raise CtxamError("SequenceLoss needs the transcripts of the batch.")
        # Adding `nans` to the losses also keeps them differentiable when a batch has no competitors.
        scores, nans = without_nans(scores, lengths)
        require(self.nan == "propagate" or not nans.isnan().any(), NOT_FINITE)
        references = self.decoder.reference_lattices(scores, lengths, transcripts)
        pairs = zip(self.decoder.lattices(scores, lengths), references, strict=True)
        zero = torch.zeros((), dtype=torch.float64, device="cpu")
        each = [self._loss(self._contest(*pair)) if len(pair[1].words) else zero for pair in pairs]
        if lost := [str(row) for row, reference in enumerate(references) if not len(reference.words)]:
            warn_of_left_out(lost, len(each))
        precision = torch.promote_types(scores.dtype, torch.float32)
        losses = torch.stack([zero, *each])[1:].to(precision).to(scores.device) + nans
        if self.reduction == "none":
            return losses
        return losses.sum() / (1 if self.reduction == "sum" else max(1, len(each) - len(lost)))
