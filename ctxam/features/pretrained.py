"""The layers of a pretrained speech encoder as features."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ctxam.features.encoders import SpeechEncoder, fetched
from ctxam.features.extractor import Extractor
from ctxam.runtime.errors import require
from ctxam.runtime.files import digest

CPU = torch.device("cpu")


@cache
def _checksum(name: str, layers: tuple[int, ...]) -> str:
    matrices = (weights for weights in fetched(name, layers, CPU).parameters() if weights.dim() == 2)
    return digest(*(weights[0].numpy().tobytes() for weights in matrices))


@dataclass(frozen=True, kw_only=True)
class Pretrained(Extractor):
    """A Hugging Face speech encoder, which needs `pip install 'ctxam[pretrained]'`. It sets `rate` and `hop`.

    Args:
        name: on the hub, or a folder.
        layers: counted from 1. A network learns their weighted sum. Unset, the last, and the one two thirds up.
        fine_tune: the frames are then the samples, and the encoder becomes part of the network and of the stored
            model. Otherwise its outputs are stored once, and it is fetched again wherever the model runs.
        size: of each layer; set when it is fetched.
        checksum: of its weights; likewise.
    """

    takes_deltas: ClassVar[bool] = False
    name: str = "openai/whisper-base"
    layers: list[int] | None = None
    fine_tune: bool = False
    size: int | None = None
    checksum: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.name and self.layers != [], "name and layers must not be empty.")
        if self.checksum is None:
            require(
                (self.rate, self.hop, self.size) == (None, Extractor.hop, None), "the encoder sets rate, hop and size."
            )

    def __hash__(self) -> int:
        return hash(repr(self))

    @property
    def hop_samples(self) -> int:
        return round(self.hop * (self.rate or 0))

    @property
    def dimension(self) -> int:
        return (self.hop_samples if self.fine_tune else len(self.layers or ()) * (self.size or 0)) or 1

    @property
    def is_samples(self) -> bool:
        return self.fine_tune

    def encoder(self, device: torch.device) -> SpeechEncoder:
        """With the weights that it came with, on `device`."""
        layers = tuple(self.layers or ())
        require(
            _checksum(self.name, layers) == self.checksum,
            f'"{self.name}" no longer has the weights that this model was trained on. Restore them, or train again.',
        )
        return fetched(self.name, layers, device)

    def fitted(self, rates: Sequence[int]) -> "Pretrained":
        if self.checksum:
            return self
        name = str(Path(self.name).absolute()) if Path(self.name).is_dir() else self.name
        encoder = fetched(name, tuple(self.layers or ()), CPU)
        with torch.no_grad():
            one, three = (
                encoder.hidden(torch.zeros(1, seconds * encoder.rate, device=CPU))[-1].shape[1] for seconds in (1, 3)
            )
        return replace(
            self,
            name=name,
            layers=self.layers or sorted({-(-2 * encoder.depth // 3), encoder.depth}),
            rate=encoder.rate,
            hop=round(2 * encoder.rate / (three - one)) / encoder.rate,
            size=encoder.size,
            checksum=_checksum(name, tuple(self.layers or ())),
            normalise="none" if self.fine_tune else self.normalise,
        )

    def frames(self, samples: Tensor, rate: int) -> Tensor:
        if self.fine_tune:
            count = int(len(samples) / self.hop_samples + 0.5)
            return torch.nn.functional.pad(samples, (0, count * self.hop_samples - len(samples))).view(
                count, self.hop_samples
            )
        return self.encoder(samples.device)(samples[None], self.hop_samples)[0]

    def __call__(self, samples: Tensor, rate: int) -> Tensor:
        """[N] samples in ±1 at any rate -> [T, dimension]."""
        return Extractor.__call__(self.fitted([]), samples, rate)

    def loudness(self, frames: np.ndarray) -> np.ndarray:
        """Of an encoder's outputs, how fast they change."""
        return (frames if self.fine_tune else np.diff(frames, axis=0, prepend=frames[:1])).std(1)
