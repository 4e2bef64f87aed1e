"""Importing a complete model from the Montreal Forced Aligner (MFA) or from a Kaldi folder."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import torch
import yaml
from torch.nn.functional import pad

from ctxam.adaptation.fmllr import FMLLR
from ctxam.features.front_end import FrontEnd
from ctxam.hmm.phones import Phones
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.io.kaldi.conversion import hmms_of, mixtures_of, phones_of
from ctxam.io.kaldi.objects import read_model, read_tree
from ctxam.io.kaldi.options import CONFIGS, FeatureOptions, kaldi_options, mfa_options
from ctxam.io.kaldi.sources import MODEL, OWN_SETTINGS, ModelSource, open_source
from ctxam.model.description import PARTS
from ctxam.model.migrations import migrated
from ctxam.model.model import Adaptation
from ctxam.model.storage import DAMAGE
from ctxam.runtime.errors import CtxamError, require, some_of
from ctxam.runtime.progress import log
from ctxam.runtime.serialisation import Deserialiser
from ctxam.search.lattice import Weights
from ctxam.text.lexicon import GARBAGE, SILENCE, Lexicon, with_stress_as_in

# As in Kaldi's scripts, fMLLR has one pass and almost no prior, and skips a speaker with under five seconds of speech.
KALDI_FMLLR = FMLLR(full_frames=500.0, diagonal_frames=500.0, prior_frames=1e-3, passes=1)
SYMBOLS = "phones.txt", "graph/phones.txt", "../../data/lang/phones.txt"


MOST_CONTEXT = 50  # the most frames on either side that splicing or deltas may use


class _Settings(NamedTuple):
    features: FeatureOptions
    graph_scale: float  # the inverse of the acoustic scale of the model's original aligner
    adapt: bool = True  # whether the model's original aligner adapts to speakers
    silence: str | None = None
    fmllr: FMLLR = KALDI_FMLLR
    weights: Weights | None = None


def _own_settings(source: ModelSource) -> _Settings:
    """Read the settings of a model that ctxam exported, whose features are not Kaldi's."""
    try:
        stored = json.loads(source.text(OWN_SETTINGS))
        own = Deserialiser({}, PARTS).build(migrated(stored["settings"], stored["format"]))
    except DAMAGE as error:
        raise CtxamError(
            f"{source.name}: {OWN_SETTINGS} cannot be read ({str(error).rstrip('.')}). Export the model again, or "
            "upgrade ctxam if a newer one exported it."
        ) from None
    features = kaldi_options(source, own["extractor"])
    return _Settings(features, own["graph_scale"], fmllr=own["fmllr"] or KALDI_FMLLR, weights=own["weights"])


def _settings(source: ModelSource, meta: dict[str, Any]) -> _Settings:
    is_export = source.find(OWN_SETTINGS) is not None
    if not meta and source.find(*CONFIGS[:2]) is None:
        if is_export:
            return _own_settings(source)
        # Kaldi writes each mixture's constants, and ctxam's export leaves them for Kaldi to compute.
        model = source.read(MODEL) or b""
        require(
            b"<GCONSTS>" in model or b"<DiagGMM>\n<WEIGHTS>" not in model,
            f"{source.name} was exported by ctxam and has no {OWN_SETTINGS}, so its features are unknown. Use the "
            "original ctxam model, or export that model again.",
        )
    if is_export:
        given = "MFA's metadata" if meta else "mfcc.conf"
        log.warning(
            "%s was trained on ctxam's features, but %s asks for Kaldi's features, which will fit badly. Remove that "
            "file to use the model's own features.",
            *(source.name, given),
        )
    if meta:
        return _Settings(mfa_options(source, meta.get("features")), 12.0, False, meta.get("optional_silence_phone"))
    return _Settings(kaldi_options(source), 10.0)


def _symbols(source: ModelSource, meta: dict[str, Any], count: int) -> dict[str, int]:
    """Return Kaldi's phone ids by phone name.

    Old MFA models have no `phones.txt`. In such a model, the silence phones are numbered first, and then the speech
    phones in sorted order.
    """
    if text := source.text(*SYMBOLS):
        return {name: int(number) for name, number in map(str.split, filter(str.strip, text.splitlines()))}
    require("phones" in meta, f"{source.name} has no phones.txt. Copy it there from the model's lang folder.")
    places = ["_B", "_E", "_I", "_S"]
    for silences in ["sil", "spn"], ["sil", "sp", "spn"]:
        names = [name + suffix for name in silences for suffix in ("", *places)]
        names += [name + suffix for name in sorted(meta["phones"]) for suffix in places]
        for listed in names, [*silences, *sorted(meta["phones"])]:
            if len(listed) == count:
                return {name: number for number, name in enumerate(listed, 1)}
    raise CtxamError(
        f"{source.name}: the phones that its metadata lists do not fit the number of phones in {MODEL}. Add the "
        "phones.txt that the model was trained with."
    )


def _front_end(source: ModelSource, options: FeatureOptions, dimension: int) -> FrontEnd:
    extractor, left, right, order, window = options
    cepstra = extractor.dimension
    if lda := source.stream("lda.mat", "final.mat"):
        how = f"spliced {left} frames to the left and {right} to the right"
        require(
            0 <= min(left, right) <= max(left, right) <= MOST_CONTEXT,
            f"{source.name}: frames cannot be {how}. Each side must have from 0 to {MOST_CONTEXT} frames.",
        )
        matrix = torch.from_numpy(lda.array(2)).float()
        require(
            matrix.shape[1] != cepstra * (left + 1 + right) + 1,
            f"{source.name}: its LDA matrix has a column of offsets, which cannot be imported.",
        )
        size = matrix.shape[1] / (left + 1 + right)
        matrix = pad(matrix, (cepstra * max(right - left, 0), cepstra * max(left - right, 0)))
    else:
        how = f"with delta-order {order} and delta-window {window}"
        require(
            order >= 0 and 0 < window * max(order, 1) <= MOST_CONTEXT, f"{source.name}: no features can be made {how}."
        )
        matrix = FrontEnd.deltas(extractor, order, window).matrix
        size = dimension / (order + 1)
    require(
        size == cepstra and len(matrix) == dimension,
        f"{source.name}: for features {how}, the model needs {size:g} values a frame, but the feature extractor "
        f"gives {cepstra}. Check the splicing or delta options and the number of cepstra. A model that uses pitch "
        "cannot be imported.",
    )
    return FrontEnd(extractor, matrix)


def _fitting(lexicon: Lexicon, phones: Phones, name: str) -> Lexicon:
    """Return `lexicon` without the pronunciations that use a phone which is not among the model's `phones`.

    MFA drops such pronunciations too. Stress digits are first removed if the model's phones have none. If half of the
    words or more lose all their pronunciations, a `CtxamError` is raised, which calls the model `name`.
    """
    known = {*phones.names, SILENCE, GARBAGE}
    lexicon = with_stress_as_in(lexicon, known)
    fitting = Lexicon(entry for entry in lexicon.entries() if known.issuperset(entry[1].phones))
    foreign = some_of(sorted(set(lexicon.phones) - known))
    require(
        2 * len(fitting) > len(lexicon),
        f"{name} lacks the lexicon's phones {foreign}. Give the dictionary that it was trained with.",
    )
    if foreign:
        log.warning("Pronunciations with the phones %s are left out, since the model lacks those phones.", foreign)
    return fitting


def _imported(source: ModelSource, lexicon: Lexicon, adapt: bool | None) -> AcousticModel:
    text = source.text("meta.json")
    meta = json.loads(text) if text else yaml.safe_load(source.text("meta.yaml")) or {}
    settings = _settings(source, meta)
    model_stream, tree_stream, unadapted = map(source.stream, (MODEL, "tree", "final.alimdl"))
    require(unadapted or not adapt, f"{source.name} has no final.alimdl, so it is not speaker-adaptive. Remove adapt=.")
    assert model_stream
    model = read_model(model_stream)
    if unadapted and not (settings.adapt if adapt is None else adapt):
        model, unadapted = read_model(unadapted), None
    if tree_stream is None:
        raise CtxamError(f"{source.name} has no `tree`. Copy the model again, whole.")
    symbols = _symbols(source, meta, len(model.topologies))
    silence = settings.silence or next(
        (name for name in ("sil", "SIL", "<sil>", "sp") if name in symbols),
        min(symbols, key=lambda name: abs(symbols[name] - 1)),
    )
    phones, numbers = phones_of(model, symbols, silence)
    scorer = mixtures_of(model.gmms)
    imported = AcousticModel(
        _front_end(source, settings.features, scorer.means.shape[1]),
        _fitting(lexicon, phones, source.name),
        hmms_of(model, *read_tree(tree_stream), phones, numbers, settings.graph_scale),
        scorer,
        Adaptation(mixtures_of(read_model(unadapted).gmms), settings.fmllr) if unadapted else None,
    )
    imported.weights = settings.weights or imported.weights
    return imported.eval()


def import_model(path: Path, lexicon: Lexicon, adapt: bool | None = None) -> AcousticModel:
    """Import a Gaussian model from MFA or Kaldi.

    Args:
        path: An MFA zip file or folder, or a Kaldi model folder.
        lexicon: The dictionary that the model was trained with.
        adapt: Whether the imported model adapts to speakers. By default, as in the original aligners, a Kaldi model
            adapts and an MFA model does not (as in MFA 3.3).

    Raises:
        CtxamError: If the model is damaged, or uses something that cannot be imported.
    """
    with open_source(path) as source:
        try:
            return _imported(source, lexicon, adapt)
        except (*DAMAGE, yaml.YAMLError) as error:
            if str(error).startswith(source.name):
                raise
            raise CtxamError(
                f"{path}: the model cannot be imported ({str(error).rstrip('.')}). Check that its files are complete."
            ) from None
