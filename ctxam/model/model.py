"""The parts of an acoustic model. Nothing here runs it: `inference` does."""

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
from ctxam.text.phone_mapping import for_phones
from ctxam.tying.agglomeration import Agglomeration, BackOff

NO_COUNTS = (
    "This model has no stored counts to agglomerate. "
    "Train with experiment=agglomeration, or give its last stage keep_counts=true."
)


def _checksum(lexicon: Lexicon) -> str:
    return digest(str(lexicon))


class Adaptation(nn.Module, Stored):
    """What a speaker-adaptive model needs for a new speaker.

    Args:
        unadapted: the mixtures of the alignment model, for features with no transform (Kaldi's `final.alimdl`).
        fmllr: how transforms are estimated.
        hmms: once the model has gone on to another scorer, the HMMs of the Gaussian system that fMLLR runs on.
        adapted: that system's mixtures.
    """

    def __init__(
        self, unadapted: MixtureScorer, fmllr: FMLLR, hmms: HMMs | None = None, adapted: MixtureScorer | None = None
    ) -> None:
        super().__init__()
        require((hmms is None) == (adapted is None), "hmms and adapted go together.")
        self.unadapted = unadapted
        self.fmllr = fmllr
        self.hmms = hmms
        self.adapted = adapted


class Model(Restorable, Stored, ModelAliases):
    """Everything that aligning and decoding need, but for a language model. See `AcousticModel`."""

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
                "The scorer and the tying differ in their emissions.",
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
        # Loading tensors into a model with one's own lexicon or weights is a fair use, so this is no error.
        warnings.warn(
            f"The state dict is from a model that differs in its {' and '.join(names)}, and a state dict holds only "
            "tensors. This model keeps its own. To store a model whole, use ctxam.save_model and ctxam.load_model.",
            stacklevel=2,
        )

    @property
    def device(self) -> torch.device:
        """Where its tensors are."""
        return self.front_end.matrix.device

    @property
    def context_width(self) -> int:
        """The phones on either side that a context must have."""
        return max(self.hmms.graph_context.width, self.scorer.context_width)

    @property
    def trained_adaptation(self) -> Adaptation | None:
        """The adaptation, if its alignment model has this model's states and so must be trained along with it."""
        return None if self.adaptation is None or self.adaptation.hmms else self.adaptation

    @property
    def adaptation_model(self) -> Self:
        """The model that estimates speakers' transforms: this one, unless it keeps a Gaussian system for that."""
        if not (self.adaptation and self.adaptation.hmms):
            return self
        adaptation = Adaptation(self.adaptation.unadapted, self.adaptation.fmllr)
        return self.replace(hmms=self.adaptation.hmms, scorer=self.adaptation.adapted, adaptation=adaptation)

    @property
    def alignment_model(self) -> Self:
        """The model for features that have no speaker transforms yet: this one, unless it is speaker-adaptive."""
        return self.adaptation_model.replace(scorer=self.adaptation.unadapted) if self.adaptation else self

    def _with_lexicon(self, lexicon: Lexicon) -> Self:
        """Return this model with another `lexicon`, whose labels are mapped to the model's phones if need be."""
        if lexicon is self.lexicon.written:
            return self
        return self.replace(lexicon=for_phones(lexicon, self.hmms.phones.names, self.lexicon))

    def _with_entries(self, entries: Lexicon) -> Self:
        """Return this model with `entries` added to its lexicon, and their labels mapped in the same way."""
        if not entries:
            return self
        return self.replace(lexicon=self.lexicon | for_phones(entries, self.hmms.phones.names, self.lexicon))

    def with_scorer(self, hmms: HMMs, scorer: Scorer) -> Self:
        """This model with any other `hmms` and `scorer`. A speaker-adaptive one keeps its mixtures for adapting."""
        adaptation = self.adaptation
        if self.trained_adaptation:
            adaptation = self.trained_adaptation.replace(hmms=self.hmms, adapted=self.scorer)
        return self.replace(hmms=hmms, scorer=scorer, adaptation=adaptation, agglomeration=None)

    def expand_contexts(self, contexts: Tensor) -> Self:
        """This model, with a table that covers `contexts` [C, 2·width + 2]. Most tables cover all already."""
        hmms, scorer = self.scorer.expand_contexts(self.hmms, contexts.to(self.device))
        return self if scorer is self.scorer else self.replace(hmms=hmms, scorer=scorer)

    def mixture_scorer(self, purpose: str) -> MixtureScorer:
        """The scorer, if it is made of mixtures. `purpose` says in the error what needs those."""
        if not isinstance(self.scorer, MixtureScorer):
            raise CtxamError(
                f"{purpose} needs mixtures, but the scorer is a {type(self.scorer).__name__}. Run it earlier."
            )
        return self.scorer

    def agglomerate(self, threshold: float, hierarchy: str | None = None, prior_frames: float | None = None) -> Self:
        """This model at another resolution of context, from its stored counts alone.

        Args:
            threshold: the occurrences that a unit needs, or the frames that a tree's node does.
            hierarchy: classes of neighbours between one phone and all: `arpabet`, `ipa`, or a file of questions.
            prior_frames: of the whole phone state's weights, added to each unit's. Unset, the stored number.
        """
        if self.agglomeration is None:
            raise CtxamError(NO_COUNTS)
        return self.with_back_off(self.agglomeration(threshold, hierarchy, prior_frames))

    def with_back_off(self, back_off: BackOff) -> Self:
        """This model's densities under the tying, transitions and weights of `back_off`."""
        adaptation = self.adaptation
        if self.trained_adaptation:
            adaptation = self.trained_adaptation.replace(unadapted=back_off.weigh(self.trained_adaptation.unadapted))
        hmms = back_off.hmms if self.hmms.transition_tying is None else self.hmms.replace(tying=back_off.hmms.tying)
        scorer = back_off.weigh(self.mixture_scorer("Agglomeration"))
        return self.replace(hmms=hmms, scorer=scorer, adaptation=adaptation)

    def forward(self, features: Tensor) -> Tensor:
        """Emission scores: `features` [B, T, D] -> [B, T', E], where T' is T unless the scorer subsamples."""
        lengths = torch.full((len(features),), features.shape[1], device=features.device)
        return score_padded(self.scorer, features, lengths)[0] if takes_lengths(self.scorer) else self.scorer(features)

    def graphs(self, transcripts: Transcripts, *, unknown: Unknown = "warn") -> Graphs:
        """One graph for each of `transcripts`, for `forward_backward` and `viterbi` on this model's emissions.

        They and `unknown` are as for `TranscriptGraphs`.
        """
        return self.hmms.graphs(transcripts, self.lexicon, unknown)
