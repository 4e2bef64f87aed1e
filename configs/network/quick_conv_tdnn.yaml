# A narrower conv_tdnn with less noise and dropout, for a few epochs.
_target_: ctxam.TDNN
_partial_: true
channels: [16, 32]
width: 256
bottleneck: 64
steps: [3, 3, 3, 3, 3, 3, 3, 3]
noise: 0.15
dropout: 0.2
pooling: 120
