"""The keys that versions 0.1 and 0.2 gave their checkpoints. They serve only to find those checkpoints.

Those versions hashed a stage's module and its `repr`. So that a key stays the same wherever a class moves, and however
its fields come to be ordered, both are kept here as they were.
"""

from collections.abc import Iterable, Iterator
from dataclasses import fields
from os.path import isfile
from pathlib import Path
from typing import Any

from ctxam.features.extractor import Extractor
from ctxam.model.description import is_foreign
from ctxam.runtime.files import digest, file_digest
from ctxam.runtime.settings import stable_repr
from ctxam.training.sets import Sets
from ctxam.training.stage import Stage

_STAGE = "iterations hours shortest speeds"
_EM = (
    f"{_STAGE} updates viterbi beam gaussians max_components component_frames power growing "
    "min_occupancy variance_floor weight_floor variance_prior keep_counts"
)
_CONTEXTS = "context cross_word position states"
_TIED = f"{_CONTEXTS} {_EM} density sharing export_statistics"
_TREE = (
    "leaves min_gain min_leaf_frames questions min_count test_lexicon cross_validate smoothing single_tree "
    f"split_until merge_from {_TIED} coupled_groups full_covariance"
)
_TWO_STEP = f"min_count clusters threshold min_cluster_frames distance {_TIED}"
_LATTICES = (
    f"{_STAGE} batch_frames lm_order pause beam max_active lattice_beam "
    "optimiser full_batch prior_frames boost pull learn_weights patience refresh"
)
_NETWORK = (
    f"{_CONTEXTS} {_STAGE} network optimiser tying silence_states features deltas criterion batch_frames chunk "
    "anneal realign settle soft_iterations labels prior_scale lm_weight precision beam"
)
# Each stage's module under `ctxam.training.stages`, and its first fields.
RELEASED_STAGES = {
    "Agglomerate": ("back_off", f"{_STAGE} threshold hierarchy prior_frames"),
    "Blend": ("blend", f"{_STAGE} other weight"),
    "Combine": ("combination", f"{_EM} form position classes min_count own_weight back_off_components density sharing"),
    "CompleteLinkStage": ("tied", f"clusters min_cluster_frames distance {_TIED}"),
    "CountStage": ("back_off", f"min_count {_TIED}"),
    "FlatStart": ("flat_start", f"{_EM} soft_iterations density states phone_states silence_states skips deltas"),
    "GeneralisedStage": ("tied", _TWO_STEP),
    "Interpolate": ("back_off", f"{_STAGE} blocks beam"),
    "LandmarkStart": ("flat_start", f"{_EM} soft_iterations density dimension lm_weight"),
    "LdaMllt": ("adapted", f"{_TREE} dimension splice deltas mllt_updates"),
    "Map": ("adapted", f"{_STAGE} prior_frames beam"),
    "Mce": ("discriminative", f"{_LATTICES} competitors eta zeta length_power"),
    "Mmi": ("discriminative", _LATTICES),
    "Network": ("hybrid", _NETWORK),
    "NetworkStart": ("hybrid", _NETWORK),
    "Pronunciations": ("pronunciations", f"{_STAGE} word_prior pause_prior beam"),
    "Reestimate": ("reestimate", _EM),
    "Sat": ("adapted", f"{_TREE} fmllr_updates full_frames diagonal_frames prior_frames"),
    "TreeStage": ("tied", _TREE),
    "TwoStepStage": ("tied", _TWO_STEP),
    "UnitsStage": ("back_off", f"min_count {_TIED}"),
    "UntiedStage": ("tied", f"min_count {_TIED}"),
}


def stage_key(before: str, stage: Stage) -> str:
    """The key of `stage` after the key `before`. It covers the content of any file that a setting names."""
    kind = type(stage)
    ours = (ancestor.__name__ for ancestor in kind.__mro__ if not is_foreign(ancestor))
    released = next((name for name in ours if name in RELEASED_STAGES), "")
    module, order = RELEASED_STAGES.get(released, ("", ""))
    module = (
        f"ctxam.training.stages.{module}" if released == kind.__name__ and not is_foreign(kind) else kind.__module__
    )
    names = dict.fromkeys([*order.split(), *(setting.name for setting in fields(stage))])
    values = (getattr(stage, name) for name in names)
    files = [file_digest(Path(value)) for value in values if isinstance(value, str) and isfile(value)]
    return digest(before, module, stable_repr(stage, order.split()).encode(), files)


def _set_key(sets: Sets, name: str, extractor: Extractor) -> tuple[str, list[Any]]:
    """What stands for the audio and the transcripts of `train` or `dev`."""
    transcripts = [(utterance.id, utterance.words) for utterance in getattr(sets.corpus, name)]
    return sets.store(name, extractor).released_fingerprint, transcripts


def stage_keys(sets: Sets, extractor: Extractor, stages: Iterable[Stage], start: str | None) -> Iterator[str]:
    """Yield the key of each of `stages`. `start` is the fingerprint of the model that they go on from, if any."""
    corpus = sets.corpus
    data = *_set_key(sets, "train", extractor), str(corpus.lexicon), sorted(corpus.groups.items())
    key = digest(*data, sets.resources.seed, start)
    for stage in stages:
        if stage.needs_dev:
            key = digest(key, *_set_key(sets, "dev", extractor), corpus.lm and file_digest(corpus.lm))
        yield (key := stage_key(key, stage))
