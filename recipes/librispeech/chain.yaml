# Lattice-free MMI for two budgets, and a back-off head in place of the tree.
common: corpus=librispeech corpus.root={root} store={runs}/features
shorthands:
  three_epochs: >-
    experiment=chain_quick stages.chain.iterations=3 stages.chain.position=false stages.chain.augmentation.mixing=0
    optimiser@stages.chain.optimiser=muon
  back_off_head: >-
    stages.chain.tying._target_=recipes.librispeech.back_off_head.EveryBiphone
    stages.chain.network._target_=recipes.librispeech.back_off_head.BackOffTDNN
    stages.chain.network.lexicon={root}/lexicon.txt
columns: [Emissions, Parameters, Core-minutes, Dev WER, Test WER, Difference]
rows:
  chain: experiment=chain
  chain_quick: experiment=chain_quick
  three epochs, tied biphones: "{three_epochs} stages.chain.tying.leaves_factor=0.2"
  three epochs, BackOffHead: "{three_epochs} {back_off_head}"
against:
  three epochs, BackOffHead: three epochs, tied biphones
