_target_: ctxam.training.stages.Chain
network:
  _target_: ctxam.TDNN
  _partial_: true
tying:
  _target_: ctxam.tying.DecisionTrees
  leaves_factor: 0.5
optimiser:
  _target_: ctxam.Muon
  _partial_: true
  lr: 0.008
  weight_decay: 0.05
