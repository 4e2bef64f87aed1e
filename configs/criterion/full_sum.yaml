_target_: ctxam.training.FullSum
_partial_: true
