defaults:
  - _self_
  - /network@network: tdnn
  - /criterion@criterion: null
  - /optimiser@optimiser: muon
  - /scheduler@scheduler: null
  - /tying@tying: half_tree

_target_: ctxam.training.stages.Chain
