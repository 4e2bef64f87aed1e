# @package _global_
# Lattice-free MMI with the Conformer, under AdamW with a longer warm-up and averaged weights.
defaults:
  - chain
  - override /network@stages.chain.network: conformer
  - override /optimiser@stages.chain.optimiser: adamw
  - _self_

stages:
  chain:
    optimiser:
      lr: 0.002
    scheduler:
      warmup: 0.1
    trainer:
      averaging: 0.1
