# A fifth of the usual number of leaves, which keeps the output layer of a chain model cheap.
_target_: ctxam.tying.DecisionTrees
leaves_factor: 0.2
