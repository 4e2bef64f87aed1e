# Two convolutions over time and frequency in front of a TDNN with statistics pooling, for filter banks with no deltas.
_target_: ctxam.TDNN
_partial_: true
channels: [16, 32]
width: 384
bottleneck: 80
steps: [3, 3, 3, 3, 3, 3, 3, 3]
noise: 0.22
dropout: 0.3
pooling: 120
