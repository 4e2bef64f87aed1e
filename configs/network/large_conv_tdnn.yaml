# A wider conv_tdnn with twelve layers, for a GPU.
_target_: ctxam.TDNN
_partial_: true
channels: [32, 64]
width: 512
bottleneck: 128
steps: [3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3]
noise: 0.3
dropout: 0.4
pooling: 120
