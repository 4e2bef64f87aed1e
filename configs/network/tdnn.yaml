_target_: ctxam.TDNN
_partial_: true
