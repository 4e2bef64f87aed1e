defaults:
  - _self_
  - /network@network: tdnn
  - /criterion@criterion: null
  - /optimiser@optimiser: adamw
  - /scheduler@scheduler: null
  - /tying@tying: null

_target_: ctxam.training.stages.Network
