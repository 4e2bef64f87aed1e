"""Stages, and what they are made of. A stage of your own subclasses `Stage`."""

from ctxam.training import stages as stages
from ctxam.training.job import Job
from ctxam.training.released import add_released_names
from ctxam.training.stage import Stage

__all__ = ["Job", "Stage"]

add_released_names(Job)
