defaults:
  - _self_
  - /network@network: tdnn
  - /criterion@criterion: null
  - /optimiser@optimiser: muon
  - /scheduler@scheduler: null

_target_: ctxam.training.stages.ChainStart
