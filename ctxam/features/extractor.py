"""The base class of all feature extractors."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from ctxam.corpus.audio import AudioHeader, no_signal_message, probe, read_audio
from ctxam.corpus.utterance import Audio, Utterance
from ctxam.features.levels import amplified_if_quiet, gain_for, loud_level
from ctxam.features.resampling import resampled
from ctxam.runtime.errors import require, require_setting
from ctxam.runtime.settings import added
from ctxam.runtime.stored import Stored

MAX_RATE = 16_000
NARROWBAND_SHARE = 0.1
# A long recording is read in blocks of hops, with a margin on either side in which the filters settle.
BLOCK_HOPS, MARGIN_HOPS = 12_000, 400


@dataclass(frozen=True, kw_only=True)
class Extractor(Stored, ABC):
    """Turns audio samples into feature frames. Frame t covers the time from t·hop to (t + 1)·hop.

    A subclass implements `dimension` and `frames`. If its frames are not evenly spaced, it sets `even` to False and
    appends one more value to each frame: the time at which that frame begins, in units of `hop`.

    Args:
        rate: Sample rate in Hz, to which audio is resampled. By default, it is that of the training data, up to 16,000.
        hop: Frame shift in seconds.
        normalise: Normalisation of stored features: `mean`, `mean_variance` or `none`. Calling the extractor directly
            on samples never normalises.
        normalise_by: Whether normalisation statistics are computed over each `speaker` or each `utterance`.
    """

    even: ClassVar[bool] = True

    rate: int | None = None
    hop: float = 0.010
    normalise: Literal["mean", "mean_variance", "none"] = added("mean")
    normalise_by: Literal["speaker", "utterance"] = added("speaker")

    def __post_init__(self) -> None:
        require_setting(
            self.normalise in ("mean", "mean_variance", "none"),
            "normalise",
            self.normalise,
            "mean, mean_variance or none",
        )
        require_setting(
            self.normalise_by in ("speaker", "utterance"), "normalise_by", self.normalise_by, "speaker or utterance"
        )
        require(
            self.normalise != "none" or self.normalise_by == "speaker",
            "normalise_by has no effect with normalise=none. Remove it.",
        )

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The dimension is the number of feature values in a frame.

        It does not count the time that is appended to unevenly spaced frames.
        """

    @property
    def parts(self) -> list["Extractor"]:
        """This property lists the extractors whose values are concatenated in a frame.

        By default, the list holds only this extractor. `Streams` has one part per stream.
        """
        return [self]

    @property
    def takes_deltas(self) -> bool:
        """This flag says whether a front end with deltas appends derivatives of these features.

        It is True by default, and False for features that already describe change over time.
        """
        return True

    @property
    def is_samples(self) -> bool:
        """This flag says whether the frames are raw audio samples, which give the waveform when concatenated.

        It is False by default, and True for a `Pretrained` encoder that is fine-tuned.
        """
        return False

    def gain_direction(self) -> Tensor | None:
        """Return the direction in which a frame moves when the audio becomes louder.

        Projecting a frame onto this direction measures the frame's loudness.

        Returns:
            The vector [dimension] that is added to every frame when the natural log of the power rises by 1, or None if
            no such vector is known.
        """
        return None

    @abstractmethod
    def frames(self, samples: Tensor, rate: int) -> Tensor:
        """Compute the features of one recording, with no resampling or normalisation.

        Args:
            samples: Audio in ±1 that is already at the extractor's sample rate, shape [N].
            rate: That sample rate in Hz.

        Returns:
            The frames, shape [T, dimension]. If the frames are unevenly spaced, an extra last column holds each frame's
            start time in units of `hop`.
        """

    def __call__(self, samples: Tensor, rate: int) -> Tensor:
        """Compute the features of one recording, after resampling it to the extractor's sample rate if that is set.

        Args:
            samples: Audio in ±1, shape [N].
            rate: Sample rate of `samples` in Hz.

        Returns:
            The frames with no normalisation, shape [T, dimension]. If the frames are unevenly spaced, an extra last
            column holds each frame's start time in units of `hop`.
        """
        wanted = self.rate or rate
        return self.frames(resampled(samples, rate, wanted), wanted)

    def source(self, utterance: Utterance) -> Audio:
        """Return the file or the in-memory samples from which an utterance's features come.

        The feature cache identifies an utterance by the content of this source.
        """
        return utterance.audio

    def probe(self, utterance: Utterance) -> AudioHeader:
        """Read the header of an utterance's audio.

        Returns:
            The utterance's duration in seconds, the sample rate in Hz and the whole file's duration in seconds. Both
            durations allow for the utterance's speed perturbation.

        Raises:
            CtxamError: If the audio cannot be read.
        """
        seconds, rate, total = probe(utterance)
        return AudioHeader(seconds / utterance.speed, rate, total / utterance.speed)

    def fitted(self, rates: Sequence[int]) -> "Extractor":
        """Return a copy of the extractor with a sample rate that suits the training data.

        Args:
            rates: Sample rate of each recording in Hz. The list may be empty.

        Returns:
            A copy with `rate` set to the highest sample rate that at least 90% of the recordings have or exceed, but at
            most 16,000 Hz. A `rate` that was already set is kept.
        """
        usual = sorted(rates)[int(NARROWBAND_SHARE * len(rates))] if rates else MAX_RATE
        return replace(self, rate=self.rate or min(usual, MAX_RATE))

    def extract(self, utterance: Utterance, seconds: float, device: torch.device) -> np.ndarray:
        """Read an utterance's audio and compute its features.

        Very quiet audio is amplified first, and a long recording is read in blocks.

        Args:
            utterance: The utterance to read.
            seconds: Duration of the utterance, as `probe` gives it.
            device: Device on which the features are computed.

        Returns:
            The frames with no normalisation, shape [T, dimension]. If the frames are unevenly spaced, an extra last
            column holds each frame's start time in units of `hop`.

        Raises:
            CtxamError: If the audio cannot be read, is empty or is all zeros.
        """
        if seconds / self.hop < BLOCK_HOPS - 1:
            samples, rate = read_audio(utterance)
            require(samples.any(), no_signal_message(utterance))
            samples = amplified_if_quiet(samples, rate)
            return self(torch.from_numpy(samples).to(device), round(rate * utterance.speed)).cpu().numpy()
        # All blocks need the same gain, which is known only after a first pass. Only very quiet audio is read twice.
        frames, level = self._in_blocks(utterance, seconds, device, 1.0)
        return frames if gain_for(level) == 1 else self._in_blocks(utterance, seconds, device, gain_for(level))[0]

    def _in_blocks(
        self, utterance: Utterance, seconds: float, device: torch.device, gain: float
    ) -> tuple[np.ndarray, float]:
        """Compute the features of a long utterance block by block, after multiplying its samples by `gain`.

        Returns:
            The frames, and the RMS amplitude of the loud parts of the loudest block. That amplitude is measured by
            `loud_level` before the gain is applied.
        """
        blocks = []
        has_signal = False
        level = 0.0
        hop = self.hop * utterance.speed
        for first in range(0, max(1, round(seconds / self.hop)), BLOCK_HOPS):
            start = max(first - MARGIN_HOPS, 0)
            samples, rate = read_audio(utterance, start * hop, (first - start + BLOCK_HOPS + MARGIN_HOPS) * hop)
            has_signal = has_signal or bool(samples.any())
            level = max(level, loud_level(samples, rate))
            samples = samples if gain == 1 else samples * np.float32(gain)
            rate = round(rate * utterance.speed)
            frames = self(torch.from_numpy(samples).to(device), rate).cpu().numpy() if len(samples) else None
            if frames is not None:
                if not self.even:
                    frames[:, -1] += start
                hops = start + np.arange(len(frames)) if self.even else frames[:, -1]
                blocks.append(frames[(hops >= first) & (hops < first + BLOCK_HOPS)])
        require(has_signal, no_signal_message(utterance))
        return np.concatenate(blocks), level

    def loudness(self, frames: np.ndarray) -> np.ndarray:
        """Return a measure of each frame's loudness, which is used to cut long recordings at quiet places.

        Args:
            frames: Features of shape [T, dimension].

        Returns:
            Values that are low in silence, shape [T]. By default they are the first feature, which is c0 in cepstra.
        """
        return frames[:, 0]
