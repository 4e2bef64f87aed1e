"""Feature extraction, from audio samples to frames. Configs name the extractors exported here as `_target_`."""

from ctxam.features.auditory import PLP, ModulationSpectrogram, Streams
from ctxam.features.landmarks import Landmarks
from ctxam.features.mel import MFCC, FilterBank
from ctxam.features.precomputed import Precomputed
from ctxam.features.pretrained import Pretrained

__all__ = ["MFCC", "PLP", "FilterBank", "Landmarks", "ModulationSpectrogram", "Precomputed", "Pretrained", "Streams"]
