defaults:
  - _self_
  - /optimiser@optimiser: null

_target_: ctxam.training.stages.Mmi
optimiser:
  _target_: torch.optim.SGD
  _partial_: true
  lr: 2.0
