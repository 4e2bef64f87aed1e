_target_: ctxam.training.stages.Factored
network:
  _target_: ctxam.TDNN
  _partial_: true
optimiser:
  _target_: ctxam.Muon
  _partial_: true
  lr: 0.008
  weight_decay: 0.05
