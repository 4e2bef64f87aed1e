# @package _global_
# Adapt the model given as init= to a little new speech.
defaults:
  - /stage@stages.map: map
