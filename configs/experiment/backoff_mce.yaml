# @package _global_
# Minimum classification error teaches the terms of the combination to complement each other.
defaults:
  - backoff
  - /stage@stages.mce: mce
  - _self_

stages:
  mce:
    # A margin, which helps a tree, did not help a combination on the development set.
    boost: 0
    eta: 0.2
    zeta: 0.1
    prior_frames: 200
    iterations: 2
    learn_weights: true
    optimiser:
      lr: 6
