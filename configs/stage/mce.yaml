defaults:
  - _self_
  - /optimiser@optimiser: null

_target_: ctxam.training.stages.Mce
optimiser:
  _target_: torch.optim.SGD
  _partial_: true
  lr: 5.0
