"""Adapting a Gaussian model to a small amount of speech by structural maximum a posteriori (MAP) adaptation."""

from dataclasses import dataclass, replace

from torch import Tensor

from ctxam.emissions.updates import StructuralMAP
from ctxam.hmm.tying import every_context
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.adapting import adapted_mixtures, emission_classes, seen_contexts
from ctxam.runtime.errors import require_positive
from ctxam.runtime.settings import part
from ctxam.search.forced import BEAM
from ctxam.training.stage import Stage
from ctxam.training.state import State, TrainingData, transient

MOST_LISTED_PHONES = 150  # a larger phone set has too many triphones to enumerate


@dataclass(frozen=True)
class AdaptState(State):
    """The state of the `Adapt` stage, which holds the stage's initial model as `prior`.

    Each iteration adapts `prior` afresh, on an alignment made with the latest adapted model.
    """

    prior: AcousticModel
    # The classes that group the emissions for structural MAP are cached, because listing all contexts is slow.
    classes: list[Tensor] | None = transient()


@dataclass(kw_only=True)
class Adapt(Stage):
    """This stage adapts the means, variances and weights of a mixture model by structural MAP adaptation.

    The state tying is kept, and a density with no data moves with its class of densities, such as those of its phone. A
    minute of speech is therefore enough.

    Args:
        beam: The beam width of the forced aligner, in log-likelihood units. A wider beam is slower, but fails on fewer
            utterances.
        rule: The settings of structural MAP, which give the weight of the prior, in frames, for each class of densities
            and for each single density.
    """

    iterations: int = 4
    beam: float = BEAM
    rule: StructuralMAP = part(StructuralMAP())

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(beam=self.beam)

    def setup(self, model: AcousticModel, data: TrainingData) -> AdaptState:
        """Create the stage's first state.

        Args:
            model: The previous stage's model or, after a restart, the checkpoint's.
            data: The stage's training data.

        Returns:
            A state that keeps `model` as the prior of every iteration.

        Raises:
            CtxamError: If the model is not a mixture model.
        """
        model.mixture_scorer("The stage Adapt")
        return AdaptState(model, data, model)

    def iterate(self, state: AdaptState) -> State:
        """Align the speech with the latest model, and adapt the stage's initial model on that alignment.

        Args:
            state: The state that `setup` or the previous iteration returned.

        Returns:
            The state with the adapted model and the alignment.
        """
        prior, features, tying = state.prior, state.data.features, state.model.hmms.tying
        alignment = state.align(beam=self.beam)
        if tying.window.context_width == 1 and len(tying.phones) <= MOST_LISTED_PHONES:
            classes = state.classes or emission_classes(tying, every_context(tying))
        else:
            classes = emission_classes(tying, seen_contexts(alignment, features.resources))
        scorer = adapted_mixtures(prior.mixture_scorer("MAP"), prior, features, alignment, classes, self.rule)
        model = prior.replace(scorer=scorer, agglomeration=None)
        if own := prior.trained_adaptation:
            unadapted = adapted_mixtures(own.unadapted, prior, features.adapted(None), alignment, classes, self.rule)
            model = model.replace(adaptation=own.replace(unadapted=unadapted))
        return replace(state, model=model, alignment=alignment, classes=classes)
