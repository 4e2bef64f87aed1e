"""A re-export of `TreeTying`, because pickles written by versions 0.1 and 0.2 import the class from this module."""

from ctxam.hmm.tree import TreeTying

__all__ = ["TreeTying"]
