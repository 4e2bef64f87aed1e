_target_: ctxam.training.stages.Network
network:
  _target_: ctxam.TDNN
  _partial_: true
optimiser:
  _target_: torch.optim.AdamW
  _partial_: true
  lr: 0.003
  weight_decay: 0.05
