# @package _global_
# A back-off score combination whose terms are trained jointly by minimum classification error (MCE).
defaults:
  - backoff
  - /stage@stages.mce: mce
  - _self_

stages:
  mce:
    # The model already recognises its training speech, so most errors to learn from are in the speed-perturbed copies.
    speeds: [0.9, 1.1]
    trainer:
      # The terms have many mixture weights, each with few frames, so they need a weaker prior than Gaussians do.
      prior_frames: 200
      boost: 0.3
      learn_weights: true
    optimiser:
      lr: 3
