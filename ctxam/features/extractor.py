"""What all kinds of feature have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from ctxam.corpus.audio import Header, probe, read_audio
from ctxam.corpus.utterance import Audio, Utterance
from ctxam.features.levels import audible, gain_for, loud_level
from ctxam.features.resampling import resampled
from ctxam.runtime.errors import require
from ctxam.runtime.settings import added
from ctxam.runtime.stored import Stored

MAX_RATE = 16_000
NARROWBAND_SHARE = 0.1
BLOCK_HOPS, MARGIN_HOPS = 12_000, 400  # a long recording is read in blocks, with this much more for filters to settle


def _no_signal(utterance: Utterance) -> str:
    return f"{utterance.where}: the recording is empty or all zeros. Export it again."


@dataclass(frozen=True, kw_only=True)
class Extractor(Stored, ABC):
    """Turns samples into frames. Frame t stands for the time from t·hop to (t + 1)·hop.

    If its frames are not `even`, each ends in one more value: the hop at which it begins.

    Args:
        rate: in Hz. Unset, it is the training data's, up to 16,000.
        hop: in seconds.
        normalise: what is taken out of stored features: the `mean`, the `mean_variance`, or `none`. A call on samples
            never normalises.
        normalise_by: over each `speaker`, or each `utterance`.
    """

    even: ClassVar[bool] = True

    rate: int | None = None
    hop: float = 0.010
    normalise: Literal["mean", "mean_variance", "none"] = added("mean")
    normalise_by: Literal["speaker", "utterance"] = added("speaker")

    def __post_init__(self) -> None:
        require(self.normalise in ("mean", "mean_variance", "none"), "normalise must be mean, mean_variance or none.")
        require(self.normalise_by in ("speaker", "utterance"), "normalise_by must be speaker or utterance.")
        require(
            self.normalise != "none" or self.normalise_by == "speaker",
            "normalise_by has no effect with normalise=none. Remove it.",
        )

    @property
    @abstractmethod
    def dimension(self) -> int: ...

    @property
    def parts(self) -> list["Extractor"]:
        """The streams whose values lie side by side in a frame."""
        return [self]

    @property
    def takes_deltas(self) -> bool:
        return True

    @property
    def is_samples(self) -> bool:
        """Whether its frames, end to end, are the audio itself."""
        return False

    def gain_direction(self) -> Tensor | None:
        """What a frame [dimension] gains when the log of the power rises by 1, if that is the same for all frames."""
        return None

    @abstractmethod
    def frames(self, samples: Tensor, rate: int) -> Tensor:
        """[N] samples in ±1, already at the extractor's rate -> [T, dimension]."""

    def __call__(self, samples: Tensor, rate: int) -> Tensor:
        """[N] samples in ±1 at any rate -> [T, dimension]."""
        wanted = self.rate or rate
        return self.frames(resampled(samples, rate, wanted), wanted)

    def source(self, utterance: Utterance) -> Audio:
        """The file or the samples that the frames come from."""
        return utterance.audio

    def probe(self, utterance: Utterance) -> Header:
        seconds, rate, total = probe(utterance)
        return Header(seconds / utterance.speed, rate, total / utterance.speed)

    def fitted(self, rates: Sequence[int]) -> "Extractor":
        """With the highest rate that nearly all the recordings fill, unless one is set."""
        usual = sorted(rates)[int(NARROWBAND_SHARE * len(rates))] if rates else MAX_RATE
        return replace(self, rate=self.rate or min(usual, MAX_RATE))

    def extract(self, utterance: Utterance, seconds: float, device: torch.device) -> np.ndarray:
        """Return the frames of an utterance of that many `seconds`. A very quiet utterance is amplified first."""
        if seconds / self.hop < BLOCK_HOPS - 1:
            samples, rate = read_audio(utterance)
            require(samples.any(), _no_signal(utterance))
            samples = audible(samples, rate)
            return self(torch.from_numpy(samples).to(device), round(rate * utterance.speed)).cpu().numpy()
        # All blocks need the same gain, which is known only at the end. Few recordings have to be read twice.
        frames, level = self._in_blocks(utterance, seconds, device, 1.0)
        return frames if gain_for(level) == 1 else self._in_blocks(utterance, seconds, device, gain_for(level))[0]

    def _in_blocks(
        self, utterance: Utterance, seconds: float, device: torch.device, gain: float
    ) -> tuple[np.ndarray, float]:
        """Return the frames of the samples times `gain`, and the `loud_level` of the loudest block before that."""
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
        require(has_signal, _no_signal(utterance))
        return np.concatenate(blocks), level

    def loudness(self, frames: np.ndarray) -> np.ndarray:
        """A measure [T] that is low in silence. By default the first value, as in cepstra."""
        return frames[:, 0]
