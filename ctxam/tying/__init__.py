"""State-tying methods, which map each HMM state in context to an emission, from single-Gaussian statistics."""

from ctxam.hmm.contexts import Window
from ctxam.hmm.phones import Phones
from ctxam.hmm.topology import Topology
from ctxam.tying.bottom_up import CompleteLink, GeneralisedTriphones, TwoStep, Untied
from ctxam.tying.broad_classes import broad_classes
from ctxam.tying.combination import BackOffCombination, BackOffTerms
from ctxam.tying.method import Tied, TyingMethod
from ctxam.tying.statistics import ContextStatistics
from ctxam.tying.top_down import DecisionTrees
from ctxam.tying.units import CountBackOff, PhoneTransitions, Remainders

__all__ = [
    "BackOffCombination",
    "BackOffTerms",
    "CompleteLink",
    "ContextStatistics",
    "CountBackOff",
    "DecisionTrees",
    "GeneralisedTriphones",
    "PhoneTransitions",
    "Phones",
    "Remainders",
    "Tied",
    "Topology",
    "TwoStep",
    "TyingMethod",
    "Untied",
    "Window",
    "broad_classes",
]
