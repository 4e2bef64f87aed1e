"""The built-in training stages. A config selects a stage with `_target_: ctxam.training.stages.NAME`."""

from ctxam.training.stages.adapt import Adapt
from ctxam.training.stages.adapted import LdaMllt, Sat
from ctxam.training.stages.back_off import Agglomerate, CountStage, Interpolate, UnitsStage
from ctxam.training.stages.blend import Blend
from ctxam.training.stages.chain import Chain, ChainStart
from ctxam.training.stages.combination import Combine
from ctxam.training.stages.discriminative import Mce, Mmi
from ctxam.training.stages.factored import Factored
from ctxam.training.stages.flat_start import FlatStart, LandmarkStart
from ctxam.training.stages.hybrid import Network, NetworkStart
from ctxam.training.stages.map import Map
from ctxam.training.stages.pronunciations import Pronunciations
from ctxam.training.stages.reestimate import Reestimate
from ctxam.training.stages.tied import CompleteLinkStage, GeneralisedStage, TreeStage, TwoStepStage, UntiedStage
from ctxam.training.stages.timing import TimingStage

__all__ = [
    "Adapt",
    "Agglomerate",
    "Blend",
    "Chain",
    "ChainStart",
    "Combine",
    "CompleteLinkStage",
    "CountStage",
    "Factored",
    "FlatStart",
    "GeneralisedStage",
    "Interpolate",
    "LandmarkStart",
    "LdaMllt",
    "Map",
    "Mce",
    "Mmi",
    "Network",
    "NetworkStart",
    "Pronunciations",
    "Reestimate",
    "Sat",
    "TimingStage",
    "TreeStage",
    "TwoStepStage",
    "UnitsStage",
    "UntiedStage",
]
