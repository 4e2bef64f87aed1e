# Peaks of spectral change alone leave 8 % of phones with no landmark, so longer gaps are filled.
_target_: ctxam.features.Landmarks
span: 0.02
max_gap: 0.03
