_target_: conformer.Conformer
_partial_: true
width: 144
layers: 4
