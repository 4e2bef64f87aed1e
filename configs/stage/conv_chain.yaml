# The stage `chain` with a convolutional network on filter banks, and with the regularisation that a long run needs.
defaults:
  - _self_
  - /network@network: conv_tdnn
  - /criterion@criterion: lf_mmi_one_head
  - /optimiser@optimiser: wide_muon
  - /scheduler@scheduler: null
  - /tying@tying: small_tree

_target_: ctxam.training.stages.Chain
iterations: 18
batch_frames: 3000
chunk: 75
filter_banks: 40
position: true
histories: 0
augmentation:
  time_masking: 0.12
  band_masking: 0.1
  warping: 0.15
  mixing: 0.4
