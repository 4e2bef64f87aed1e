"""The built-in stages. Their names here are what configs give as `_target_`."""

from ctxam.training.stages.adapted import LdaMllt, Map, Sat
from ctxam.training.stages.back_off import Agglomerate, CountStage, Interpolate, UnitsStage
from ctxam.training.stages.flat_start import FlatStart
from ctxam.training.stages.pronunciations import Pronunciations
from ctxam.training.stages.reestimate import Reestimate
from ctxam.training.stages.tied import CompleteLinkStage, GeneralisedStage, TreeStage, TwoStepStage, UntiedStage

__all__ = [
    "Agglomerate",
    "CompleteLinkStage",
    "CountStage",
    "FlatStart",
    "GeneralisedStage",
    "Interpolate",
    "LdaMllt",
    "Map",
    "Pronunciations",
    "Reestimate",
    "Sat",
    "TreeStage",
    "TwoStepStage",
    "UnitsStage",
    "UntiedStage",
]
