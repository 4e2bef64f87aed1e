_target_: ctxam.Muon
_partial_: true
lr: 0.008
weight_decay: 0.05
