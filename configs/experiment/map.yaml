# @package _global_
# MAP adaptation of the model given as init= to a small amount of new speech.
defaults:
  - /stage@stages.map: map
