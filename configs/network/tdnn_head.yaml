# A small TDNN to put on top of a pretrained encoder with 20 ms frames.
_target_: ctxam.TDNN
_partial_: true
width: 256
steps: [2, 2, 2]
noise: 0
