"""The container of an acoustic model's parts. The code that aligns and decodes with a model is in `inference`."""

import warnings
from typing import Self

import torch
from torch import Tensor, nn

from ctxam.adaptation.fmllr import FMLLR
from ctxam.emissions.frames import score_padded, takes_lengths
from ctxam.emissions.mixtures import MixtureScorer
from ctxam.emissions.scorer import Scorer
from ctxam.features.front_end import FrontEnd
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.transcripts import Transcripts, Unknown
from ctxam.kernels.graphs import Graphs
from ctxam.model.timing import Timing
from ctxam.runtime.errors import CtxamError, require, require_type
from ctxam.runtime.files import digest
from ctxam.runtime.released import ModelAliases
from ctxam.runtime.restoring import Restorable
from ctxam.runtime.stored import Stored
from ctxam.search.lattice import Weights
from ctxam.text.lexicon import Lexicon
from ctxam.text.phone_mapping import map_lexicon_to_phones
from ctxam.tying.agglomeration import Agglomeration, BackOff

NO_COUNTS = (
    "This model has no stored counts to agglomerate. "
    "Train with experiment=agglomeration, or give its last stage keep_counts=true."
)


def _checksum(lexicon: Lexicon) -> str:
    return digest(str(lexicon))


class Adaptation(nn.Module, Stored):
    """The parts that a speaker-adaptive model needs to estimate the fMLLR transform of a new speaker.

    Args:
        unadapted: The mixtures of the alignment model, for features with no transform (Kaldi's `final.alimdl`).
        fmllr: The settings with which transforms are estimated.
        hmms: The HMMs of a separate GMM-HMM that estimates the transforms. A model keeps such a GMM-HMM once its own
            mixtures have been replaced by another scorer, such as a network.
        adapted: The mixtures of that separate GMM-HMM, for transformed features. They must be given together with
            `hmms`.
    """

    def __init__(
        self, unadapted: MixtureScorer, fmllr: FMLLR, hmms: HMMs | None = None, adapted: MixtureScorer | None = None
    ) -> None:
        super().__init__()
        require(
            (hmms is None) == (adapted is None),
            "Give an Adaptation both hmms and adapted, or neither. These two arguments are the HMMs and the mixtures "
            "of a separate GMM-HMM that estimates fMLLR transforms.",
        )
        self.unadapted = unadapted
        self.fmllr = fmllr
        self.hmms = hmms
        self.adapted = adapted


class Model(Restorable, Stored, ModelAliases):
    """A container for the parts of an acoustic model: all that aligning and decoding need, except the LM.

    `AcousticModel` is the public subclass.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        lexicon: Lexicon,
        hmms: HMMs,
        scorer: Scorer,
        adaptation: Adaptation | None = None,
        weights: Weights | None = None,
        agglomeration: Agglomeration | None = None,
        timing: Timing | None = None,
    ) -> None:
        super().__init__()
        require_type("scorer", scorer, Scorer, "a ctxam.Scorer")
        hmms.phones.check(lexicon)
        systems: list[tuple[HMMs, Scorer | None]] = [(hmms, scorer)]
        if adaptation:
            systems += [(adaptation.hmms or hmms, mixtures) for mixtures in (adaptation.unadapted, adaptation.adapted)]
        for system_hmms, system_scorer in systems:
            require(
                system_scorer is None or system_scorer.num_emissions == system_hmms.tying.num_emissions,
                "The scorer and the tying have different numbers of emissions. "
                "The scorer needs one output for each tied state.",
            )
        self.front_end = front_end
        self.lexicon = lexicon
        self.hmms = hmms
        self.scorer = scorer
        self.adaptation = adaptation
        self.weights = weights or Weights()
        self.agglomeration = agglomeration
        self.timing = timing

    def _identity(self) -> dict[str, str]:
        parts = {"decoding weights": self.weights, "timing": self.timing, "graph_scale": self.hmms.graph_scale}
        return {"lexicon": self.lexicon.derived(_checksum)} | {name: repr(part) for name, part in parts.items()}

    def _on_other_identity(self, names: list[str]) -> None:
        # Loading tensors into a model with one's own lexicon or weights is legitimate, so this only warns.
        warnings.warn(
            f"The state dict is from a model that differs in its {' and '.join(names)}, and a state dict holds only "
            "tensors. This model keeps its own version of whatever differs. To store a model whole, use "
            "ctxam.save_model and ctxam.load_model.",
            stacklevel=2,
        )

    @property
    def device(self) -> torch.device:
        """This is the device that holds the model's tensors.

        Use `to` to move the model to another device.
        """
        return self.front_end.matrix.device

    @property
    def context_width(self) -> int:
        """The context width is the number of phones on each side that this model's contexts must have.

        It is the larger of the widths that the HMMs and the scorer need.
        """
        return max(self.hmms.graph_context.width, self.scorer.context_width)

    @property
    def trained_adaptation(self) -> Adaptation | None:
        """This is the model's `adaptation`, if the unadapted mixtures in it must be trained together with the model.

        Those mixtures score features that have no fMLLR transform yet, and are trained with the model when they share
        its HMM states. The value is None if the model is not speaker-adaptive, or keeps a separate GMM-HMM for
        adaptation.
        """
        return None if self.adaptation is None or self.adaptation.hmms else self.adaptation

    @property
    def adaptation_model(self) -> Self:
        """The adaptation model is the model that estimates the speakers' fMLLR transforms.

        It is this model itself, unless this model keeps a separate GMM-HMM for adaptation.
        """
        if not (self.adaptation and self.adaptation.hmms):
            return self
        adaptation = Adaptation(self.adaptation.unadapted, self.adaptation.fmllr)
        return self.replace(hmms=self.adaptation.hmms, scorer=self.adaptation.adapted, adaptation=adaptation)

    @property
    def alignment_model(self) -> Self:
        """The alignment model is the model for features that have no speaker transform yet.

        For a speaker-independent model, it is the model itself. For a speaker-adaptive model, it has the unadapted
        mixtures, like Kaldi's `final.alimdl`.
        """
        return self.adaptation_model.replace(scorer=self.adaptation.unadapted) if self.adaptation else self

    def _with_lexicon(self, lexicon: Lexicon) -> Self:
        """Return this model with another `lexicon`, whose phone labels are mapped to the model's if need be."""
        if lexicon is self.lexicon.written:
            return self
        return self.replace(lexicon=map_lexicon_to_phones(lexicon, self.hmms.phones.names, self.lexicon))

    def _with_entries(self, entries: Lexicon) -> Self:
        """Return this model with the words of `entries` added to its lexicon, their phones mapped to the model's."""
        if not entries:
            return self
        return self.replace(lexicon=self.lexicon | map_lexicon_to_phones(entries, self.hmms.phones.names, self.lexicon))

    def with_scorer(self, hmms: HMMs, scorer: Scorer) -> Self:
        """Return a copy of this model with other HMMs and another scorer.

        If this model is speaker-adaptive, the copy keeps the old GMM-HMM in its `adaptation`, and uses that GMM-HMM
        only to estimate fMLLR transforms. The copy lacks the mixture and transition counts that `agglomerate` needs,
        because they belong to the old HMMs.

        Args:
            hmms: The new HMMs.
            scorer: The new scorer, with one output for each emission of `hmms`.
        """
        adaptation = self.adaptation
        if self.trained_adaptation:
            adaptation = self.trained_adaptation.replace(hmms=self.hmms, adapted=self.scorer)
        return self.replace(hmms=hmms, scorer=scorer, adaptation=adaptation, agglomeration=None)

    def expand_contexts(self, contexts: Tensor) -> Self:
        """Return a model whose state tying covers the given phonetic contexts.

        Args:
            contexts: The contexts, shape [C, 2·width + 2]. A row holds the phone numbers of `width` left neighbours,
                the centre phone and `width` right neighbours, and then the centre phone's position in its word.

        Returns:
            This model itself if its tying already covers all contexts, as most do. Otherwise, a copy with the HMMs and
            the scorer that `Scorer.expand_contexts` gives.
        """
        hmms, scorer = self.scorer.expand_contexts(self.hmms, contexts.to(self.device))
        return self if scorer is self.scorer else self.replace(hmms=hmms, scorer=scorer)

    def mixture_scorer(self, purpose: str) -> MixtureScorer:
        """Return the model's scorer, after checking that it is a mixture model.

        Args:
            purpose: The name of the operation that needs mixtures. It begins the error message.

        Raises:
            CtxamError: If the scorer is not a `MixtureScorer`.
        """
        if not isinstance(self.scorer, MixtureScorer):
            raise CtxamError(
                f"{purpose} needs mixtures, but the scorer is a {type(self.scorer).__name__}. "
                "Run it on a Gaussian model, before the stage that replaces the mixtures."
            )
        return self.scorer

    def agglomerate(self, threshold: float, hierarchy: str | None = None, prior_frames: float | None = None) -> Self:
        """Return this model with a coarser or finer context tying, computed from the training counts that it stores.

        The counts are the occupancies of the mixture components and the transitions in the last training pass. No
        training data is read.

        Args:
            threshold: Minimum number of training occurrences of a context unit (such as a triphone or a biphone) or,
                with a decision tree, minimum number of frames at a node. Rarer contexts back off to a broader unit.
            hierarchy: Phone classes to which a neighbour backs off before it is ignored: `arpabet`, `ipa`, or a file of
                questions. A model with decision trees backs off along its trees, and refuses a hierarchy.
            prior_frames: The weight, in frames, with which each context unit's mixture weights are smoothed towards
                those of its monophone state. By default, the value that is stored with the counts.

        Raises:
            CtxamError: If the model has no stored counts, or its scorer is not a mixture model.
        """
        if self.agglomeration is None:
            raise CtxamError(NO_COUNTS)
        return self.with_back_off(self.agglomeration(threshold, hierarchy, prior_frames))

    def with_back_off(self, back_off: BackOff) -> Self:
        """Return a copy of this model that keeps its densities but has the tying and mixture weights of `back_off`.

        Args:
            back_off: The back-off model that calling an `Agglomeration` returns. Its transitions are used too, unless
                this model ties its transitions separately from its emissions.

        Raises:
            CtxamError: If the scorer is not a mixture model.
        """
        adaptation = self.adaptation
        if self.trained_adaptation:
            adaptation = self.trained_adaptation.replace(unadapted=back_off.weigh(self.trained_adaptation.unadapted))
        hmms = back_off.hmms if self.hmms.transition_tying is None else self.hmms.replace(tying=back_off.hmms.tying)
        scorer = back_off.weigh(self.mixture_scorer("Agglomeration"))
        return self.replace(hmms=hmms, scorer=scorer, adaptation=adaptation)

    def forward(self, features: Tensor) -> Tensor:
        """Compute the log score of every emission at every frame.

        Args:
            features: The scorer's input features, after the front end, shape [B, T, D]. All T frames count as valid.

        Returns:
            The scores, shape [B, T', E], where T' is T unless the scorer subsamples.
        """
        lengths = torch.full((len(features),), features.shape[1], device=features.device)
        return score_padded(self.scorer, features, lengths)[0] if takes_lengths(self.scorer) else self.scorer(features)

    def graphs(self, transcripts: Transcripts, *, unknown: Unknown = "warn") -> Graphs:
        """Build the HMM graph of each transcript, for `forward_backward` and `viterbi` on this model's scores.

        Args:
            transcripts: B transcripts, each a string, a list of words, or a list of indices into the lexicon.
            unknown: How a word that the lexicon lacks is handled. With `warn` it becomes the garbage phone, and with
                `error` it is refused.

        Returns:
            One graph per transcript, on this model's device.
        """
        return self.hmms.graphs(transcripts, self.lexicon, unknown)
