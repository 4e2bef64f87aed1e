"""A whole model from the Montreal Forced Aligner or from a Kaldi folder."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import torch
import yaml

from ctxam.adaptation.fmllr import FMLLR
from ctxam.features.front_end import FrontEnd
from ctxam.features.kaldi import KaldiMFCC
from ctxam.hmm.phones import Phones
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.io.kaldi.conversion import hmms_of, mixtures_of, phones_of
from ctxam.io.kaldi.objects import read_model, read_tree
from ctxam.io.kaldi.sources import MODEL, Source, opened
from ctxam.model.model import Adaptation
from ctxam.model.storage import DAMAGE
from ctxam.runtime.errors import CtxamError, require, some_of
from ctxam.runtime.progress import log
from ctxam.text.lexicon import GARBAGE, SILENCE, Lexicon, stressed_as

# One pass with next to no prior, and no transform for a speaker with under five seconds, as in Kaldi's scripts.
KALDI_FMLLR = FMLLR(full_frames=500.0, diagonal_frames=500.0, prior_frames=1e-3, passes=1)
# MFA's name for each option of the features, with Kaldi's and with MFA's default.
MFA_OPTIONS = {
    "use_energy": ("use_energy", False),
    "dither": ("dither", 0.0001),
    "energy_floor": ("energy_floor", 1.0),
    "num_coefficients": ("num_ceps", 13),
    "num_mel_bins": ("num_mel_bins", 23),
    "cepstral_lifter": ("cepstral_lifter", 22),
    "preemphasis_coefficient": ("preemphasis_coefficient", 0.97),
    "frame_shift": ("frame_shift", 10),
    "frame_length": ("frame_length", 25),
    "low_frequency": ("low_freq", 20),
    "high_frequency": ("high_freq", 7800),
    "sample_frequency": ("sample_frequency", 16_000),
    "snip_edges": ("snip_edges", True),
}
NO_EFFECT = "allow_downsample", "allow_upsample"  # any audio is resampled here
CONFIGS = "mfcc.conf", "conf/mfcc.conf", "../../conf/mfcc.conf"
SYMBOLS = "phones.txt", "graph/phones.txt", "../../data/lang/phones.txt"


class _Settings(NamedTuple):
    extractor: KaldiMFCC
    splice: int
    deltas: int
    silence: str | None
    graph_scale: float  # the inverse of its aligner's acoustic scale
    adapt: bool  # whether its aligner adapts to speakers


def _extractor(options: dict[str, Any], source: Source) -> KaldiMFCC:
    options["rate"] = int(options.pop("sample_frequency", 16_000))
    options["hop"] = options.pop("frame_shift", 10) / 1000
    options["window"] = options.pop("frame_length", 25) / 1000
    unknown = sorted(options.keys() - KaldiMFCC.__dataclass_fields__.keys() - {*NO_EFFECT})
    require(not unknown, f"{source.name}: the features' option {some_of(unknown)} cannot be imported.")
    return KaldiMFCC(**{name: value for name, value in options.items() if name not in NO_EFFECT})


def _mfa_settings(meta: dict[str, Any], source: Source) -> _Settings:
    features = meta["features"] if isinstance(meta.get("features"), dict) else {}
    pitch = any(features.get(name) for name in ("use_pitch", "pitch", "use_voicing"))
    require(not pitch, f"{source.name}: this model uses pitch features, which cannot be imported. Choose one without.")
    require(features.get("type", "mfcc") == "mfcc", f"{source.name}: only models on MFCCs can be imported.")
    options = {ours: features.get(theirs, usual) for theirs, (ours, usual) in MFA_OPTIONS.items()}
    return _Settings(
        _extractor(options, source), 3, 2, meta.get("optional_silence_phone"), graph_scale=12.0, adapt=False
    )


def _options(text: str) -> dict[str, Any]:
    found = re.findall(r"--([\w-]+)(?:=(\S+))?", re.sub("#.*", "", text))
    return {name.replace("-", "_"): yaml.safe_load(value or "true") for name, value in found}


def _kaldi_settings(source: Source) -> _Settings:
    if source.read(*CONFIGS) is None:
        log.warning("%s has no mfcc.conf, so Kaldi's default features are taken. Copy the recipe's there.", source.name)
    options = _options(source.text(*CONFIGS))
    cmvn = _options(source.text("cmvn_opts"))
    options["normalise"] = (
        "none" if cmvn.get("norm_means") is False else "mean_variance" if cmvn.get("norm_vars") else "mean"
    )
    splice = _options(source.text("splice_opts"))
    sides = {splice.get(side, 4) for side in ("left_context", "right_context")}
    require(len(sides) == 1, f"{source.name}: splice_opts has unequal sides, which cannot be imported.")
    deltas = _options(source.text("delta_opts")).get("delta_order", 2)
    return _Settings(_extractor(options, source), sides.pop(), deltas, None, graph_scale=10.0, adapt=True)


def _symbols(source: Source, meta: dict[str, Any], count: int) -> dict[str, int]:
    """Old MFA models have no table. Their phones are numbered in order, after the silences."""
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
        f"{source.name}: its metadata's phones do not fit {MODEL}. Add the phones.txt that it was trained with."
    )


def _front_end(source: Source, settings: _Settings, dimension: int) -> FrontEnd:
    cepstra = settings.extractor.dimension
    if lda := source.stream("lda.mat", "final.mat"):
        matrix = torch.from_numpy(lda.array(2)).float()
        size = matrix.shape[1] / (2 * settings.splice + 1)
    else:
        matrix = FrontEnd.deltas(settings.extractor, settings.deltas).matrix
        size = dimension / (settings.deltas + 1)
    require(
        size == cepstra and len(matrix) == dimension,
        f"{source.name}: the model takes {size:g} values a frame, and its MFCCs have {cepstra}. "
        "It may use pitch, which cannot be imported.",
    )
    return FrontEnd(settings.extractor, matrix)


def _fitting(lexicon: Lexicon, phones: Phones, name: str) -> Lexicon:
    """The entries whose phones the model has. MFA, too, leaves out the others."""
    known = {*phones.names, SILENCE, GARBAGE}
    lexicon = stressed_as(lexicon, known)
    fitting = Lexicon(entry for entry in lexicon.entries() if known.issuperset(entry[1].phones))
    foreign = some_of(sorted(set(lexicon.phones) - known))
    require(
        2 * len(fitting) > len(lexicon),
        f"{name} lacks the lexicon's phones {foreign}. Give the dictionary that it was trained with.",
    )
    if foreign:
        log.warning("Pronunciations with the phones %s are left out, since the model lacks those.", foreign)
    return fitting


def _imported(source: Source, lexicon: Lexicon, adapt: bool | None) -> AcousticModel:
    text = source.text("meta.json")
    meta = json.loads(text) if text else yaml.safe_load(source.text("meta.yaml")) or {}
    settings = _mfa_settings(meta, source) if meta else _kaldi_settings(source)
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
    return AcousticModel(
        _front_end(source, settings, scorer.means.shape[1]),
        _fitting(lexicon, phones, source.name),
        hmms_of(model, *read_tree(tree_stream), phones, numbers, settings.graph_scale),
        scorer,
        Adaptation(mixtures_of(read_model(unadapted).gmms), KALDI_FMLLR) if unadapted else None,
    ).eval()


def import_model(path: Path, lexicon: Lexicon, adapt: bool | None = None) -> AcousticModel:
    """From an MFA zip or folder, or a Kaldi folder, and the dictionary that goes with it.

    Unless `adapt` says otherwise, it adapts to speakers as the source's aligner does: Kaldi's does, and MFA 3.3's not.
    """
    with opened(path) as source:
        try:
            return _imported(source, lexicon, adapt)
        except (*DAMAGE, yaml.YAMLError) as error:
            if str(error).startswith(source.name):
                raise
            raise CtxamError(
                f"{path}: the model cannot be imported ({str(error).rstrip('.')}). Check that it is whole."
            ) from None
