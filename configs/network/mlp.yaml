_target_: ctxam.MLP
_partial_: true
