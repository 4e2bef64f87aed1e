# A small head for the 20 ms frames of a pretrained encoder.
_target_: ctxam.TDNN
_partial_: true
width: 256
steps: [2, 2, 2]
noise: 0
