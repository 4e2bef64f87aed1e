# Muon for a long run of a wide network: larger matrices are orthogonalised too, and the weights decay faster.
_target_: ctxam.Muon
_partial_: true
lr: 0.008
weight_decay: 0.1
widest: 512
