# A decision tree with half the usual number of leaves, which suits left biphones.
_target_: ctxam.tying.DecisionTrees
leaves_factor: 0.5
