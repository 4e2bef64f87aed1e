# Quickprop needs full-batch gradients, so also set trainer.full_batch=true.
_target_: ctxam.Quickprop
_partial_: true
lr: 2.0
