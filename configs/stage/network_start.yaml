defaults:
  - _self_
  - /network@network: mlp
  - /criterion@criterion: null
  - /optimiser@optimiser: adamw
  - /scheduler@scheduler: null

_target_: ctxam.training.stages.NetworkStart
hours: 0.5
shortest: true
