"""Reading the feature options of a Kaldi or MFA model. An option that cannot be imported is named in an error."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ctxam.features.extractor import Extractor
from ctxam.features.kaldi import KaldiMFCC
from ctxam.io.kaldi.sources import ModelSource
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.progress import log

CONFIGS = "mfcc.conf", "conf/mfcc.conf", "../../conf/mfcc.conf"
TRUTH = {"": True, "true": True, "t": True, "1": True, "false": False, "f": False, "0": False}
ANY = object()  # allows any value, for an option that has no effect on the imported model

# The options of each of Kaldi's files that are honoured, with their defaults.
MFCC_OPTIONS: dict[str, Any] = {
    "sample_frequency": 16_000.0,
    "frame_shift": 10.0,
    "frame_length": 25.0,
    **{name: value for name, value in vars(KaldiMFCC()).items() if name not in (*Extractor.__annotations__, "window")},
}
CMVN_OPTIONS = {"norm_means": True, "norm_vars": False}
DELTA_OPTIONS = {"delta_order": 2, "delta_window": 2}
SPLICE_OPTIONS = {"left_context": 4, "right_context": 4}
# An option that is not honoured must have the value that is listed here.
FIXED_OPTIONS: dict[str, Any] = {
    "htk_compat": False,
    "round_to_power_of_two": True,
    "blackman_coeff": 0.42,
    "subtract_mean": False,
    "vtln_warp": 1.0,
    "vtln_map": "",
    "channel": -1,
    "output_format": "kaldi",
    "htk_mode": False,
    "reverse": False,
    "skip_dims": "",
    "truncate": 0,
    # ctxam resamples any audio, and the VTLN limits do not matter without warping.
    **dict.fromkeys(("allow_downsample", "allow_upsample", "vtln_low", "vtln_high", "min_duration"), ANY),
    **dict.fromkeys(("debug_mel", "max_feature_vectors", "verbose", "print_args"), ANY),
}

# MFA's name for each option of the MFCCs, with Kaldi's name and the value that is used if a model does not state it.
MFA_OPTIONS = {
    "use_energy": ("use_energy", False),
    "raw_energy": ("raw_energy", True),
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
MFA_PIPELINE = {
    "uses_cmvn": True,
    "uses_deltas": True,
    "deltas": True,
    "splice_left_context": 3,
    "splice_right_context": 3,
}
MFA_FIXED_OPTIONS: dict[str, Any] = {
    "type": "mfcc",
    "feature_type": "mfcc",
    "silence_weight": 0.0,
    "fmllr_update_type": "full",
    **dict.fromkeys(("use_pitch", "pitch", "use_voicing", "uses_voiced", "ivectors"), False),
    # These options tune pitch features, and a model that uses pitch is refused anyway.
    **dict.fromkeys(("min_f0", "max_f0", "delta_pitch", "penalty_factor", "use_delta_pitch", "normalize_pitch"), ANY),
    # MFA ignores these options and looks at which files the model has. The import does the same.
    **dict.fromkeys(("uses_splices", "uses_speaker_adaptation", "lda", "fmllr"), ANY),
    **dict.fromkeys(("allow_downsample", "allow_upsample"), ANY),
}


class FeatureOptions(NamedTuple):
    """The feature pipeline of an imported model: splicing if it has an LDA matrix, and otherwise deltas."""

    extractor: Extractor
    left: int  # frames that are spliced on either side
    right: int
    delta_order: int = 2
    delta_window: int = 2


def _typed(text: str, like: Any) -> Any:
    """Parse an option's `text` as Kaldi does, into the type of the option's default value `like`."""
    if isinstance(like, bool):
        return TRUTH[text.lower()]
    return text if like is ANY else type(like)(text)


def _read(source: ModelSource, names: tuple[str, ...], honoured: Mapping[str, Any]) -> dict[str, Any]:
    """Parse the first of the Kaldi option files `names` that exists, and return the supported options' values.

    `honoured` maps each supported option to its default. Any other option raises a `CtxamError`, unless it has the
    value that `FIXED_OPTIONS` allows for it.
    """
    values = dict(honoured)
    for number, line in enumerate(source.text(*names).splitlines(), 1):
        place = f"{source.name}: {source.find(*names)}:{number}"
        for option in line.partition("#")[0].split():
            require(option.startswith("--"), f'{place}: "{option}" is not an option. Write it as --NAME=VALUE.')
            written, _, text = option[2:].partition("=")
            name = written.lower().replace("-", "_")
            refusal = f"{place}: the option {option} cannot be imported. Use a model that was trained without it."
            require(name in honoured or name in FIXED_OPTIONS, refusal)
            usual = honoured.get(name, FIXED_OPTIONS.get(name))
            try:
                value = _typed(text.strip("\"'"), usual)
            except (KeyError, ValueError):
                raise CtxamError(f"{place}: {option} needs a value such as {str(usual).lower()}. Correct it.") from None
            require(name in honoured or usual is ANY or value == usual, refusal)
            if name in honoured:
                values[name] = value
    return values


def _mfcc(options: Mapping[str, Any], normalise: str) -> KaldiMFCC:
    settings: dict[str, Any] = {**options, "normalise": normalise}
    rate, shift, length = map(settings.pop, ("sample_frequency", "frame_shift", "frame_length"))
    return KaldiMFCC(rate=int(rate), hop=shift / 1000, window=length / 1000, **settings)


def _normalisation(source: ModelSource) -> str:
    require(
        source.find("online_cmvn") is None,
        f"{source.name}: online_cmvn cannot be imported. Use a model that was trained with each speaker's CMVN.",
    )
    old_form = TRUTH.get(source.text("norm_vars").strip().lower() or "false")  # a file of Kaldi's earliest scripts
    require(old_form is not None, f"{source.name}: the file norm_vars must hold true or false. Correct it.")
    cmvn = _read(source, ("cmvn_opts",), CMVN_OPTIONS | {"norm_vars": old_form})
    require(
        cmvn["norm_means"] or not cmvn["norm_vars"],
        f"{source.name}: cmvn_opts has --norm-vars=true with --norm-means=false, which Kaldi refuses too. Correct it.",
    )
    return "mean_variance" if cmvn["norm_vars"] else "mean" if cmvn["norm_means"] else "none"


def kaldi_options(source: ModelSource, extractor: Extractor | None = None) -> FeatureOptions:
    """Read the feature options of a Kaldi folder. If `extractor` is given, it is used instead of `mfcc.conf`."""
    normalise = _normalisation(source)
    if extractor:
        extractor = (
            extractor.replace(normalise=normalise) if source.find("cmvn_opts", "norm_vars") is not None else extractor
        )
    else:
        if source.find(*CONFIGS[:2]) is None:
            for name in "plp.conf", "fbank.conf":
                require(source.find(name) is None, f"{source.name} has {name}, but only MFCCs can be imported.")
        if source.find(*CONFIGS) is None:
            log.warning(
                "%s has no mfcc.conf, so Kaldi's default features are used. Copy the training recipe's mfcc.conf "
                "there.",
                source.name,
            )
        extractor = _mfcc(_read(source, CONFIGS, MFCC_OPTIONS), normalise)
    splice, deltas = _read(source, ("splice_opts",), SPLICE_OPTIONS), _read(source, ("delta_opts",), DELTA_OPTIONS)
    assert extractor
    return FeatureOptions(extractor, *splice.values(), *deltas.values())


def mfa_options(source: ModelSource, features: Any) -> FeatureOptions:
    """Convert the `features` section of an MFA model's metadata to feature options."""
    if not isinstance(features, dict):  # The oldest MFA models give only the name of their features.
        require(
            features in (None, "mfcc+deltas"),
            f"{source.name}: features={features} cannot be imported. Use a model that was trained on MFCCs.",
        )
        features = {}
    features = {name: value for name, value in features.items() if value is not None}
    for name, value in features.items():
        known = name in MFA_OPTIONS or name in MFA_PIPELINE
        require(
            known or (name in MFA_FIXED_OPTIONS and MFA_FIXED_OPTIONS[name] in (ANY, value)),
            f"{source.name}: the feature option {name}={value} cannot be imported. Use a model that was trained "
            "without it.",
        )
        usual = MFA_OPTIONS[name][1] if name in MFA_OPTIONS else MFA_PIPELINE.get(name)
        require(
            not known or (isinstance(value, int | float) and (not isinstance(usual, bool) or value in (0, 1))),
            f"{source.name}: the feature option {name} needs a value such as {str(usual).lower()}, not {value!r}.",
        )
    mfcc = {ours: features.get(theirs, usual) for theirs, (ours, usual) in MFA_OPTIONS.items()}
    steps = MFA_PIPELINE | features
    return FeatureOptions(
        _mfcc(mfcc, "mean" if steps["uses_cmvn"] else "none"),
        steps["splice_left_context"],
        steps["splice_right_context"],
        delta_order=2 if steps["uses_deltas"] and steps["deltas"] else 0,
    )
