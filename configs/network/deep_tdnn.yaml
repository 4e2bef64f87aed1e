_target_: ctxam.TDNN
_partial_: true
width: 384
steps: [3, 3, 3, 3, 3, 3, 3]
