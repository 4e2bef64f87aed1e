_target_: ctxam.LFMMILoss
_partial_: true
