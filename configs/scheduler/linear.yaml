_target_: ctxam.training.WarmupDecay
_partial_: true
