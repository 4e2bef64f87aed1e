# Three tenths of the leaves that `tree` grows on the same speech, which keeps a chain model's output layer cheap.
_target_: ctxam.tying.DecisionTrees
leaves_factor: 0.3
