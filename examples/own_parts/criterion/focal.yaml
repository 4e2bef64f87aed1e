_target_: focal.Focal
_partial_: true
gamma: 1.0
