"""The place where pickles that versions 0.1 and 0.2 wrote look for `TreeTying`."""

from ctxam.hmm.tree import TreeTying

__all__ = ["TreeTying"]
