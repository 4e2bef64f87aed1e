# Lattice-free MMI without the second, cross-entropy head, which halves the network's output layer.
_target_: ctxam.LFMMILoss
_partial_: true
cross_entropy: 0.0
