"""Stages, and running a list of them. A stage of your own subclasses `Stage`."""

from ctxam.training.stage import Job, Stage

__all__ = ["Job", "Stage"]
