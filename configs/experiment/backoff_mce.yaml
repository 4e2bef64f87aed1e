# @package _global_
# Minimum classification error teaches the terms of the combination to complement each other.
defaults:
  - backoff
  - /stage@stages.mce: mce
  - _self_

stages:
  mce:
    # The model already gets its own training speech right, so most of the errors to learn from are in the copies.
    speeds: [0.9, 1.1]
    trainer:
      # The terms' weights are many and each has few frames, so they need a weaker prior than Gaussians do.
      prior_frames: 200
      boost: 0.3
      learn_weights: true
    optimiser:
      lr: 3
