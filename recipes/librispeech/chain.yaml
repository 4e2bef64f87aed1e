# Lattice-free MMI for two budgets, and a back-off head in place of the tree.
common: corpus=librispeech corpus.root={root} store={runs}/features
shorthands:
  no_positions: experiment=chain_quick stages.chain.position=false
  back_off_head: >-
    stages.chain.tying._target_=recipes.librispeech.back_off_head.EveryBiphone
    stages.chain.network._target_=recipes.librispeech.back_off_head.BackOffTDNN
    stages.chain.network.lexicon={root}/lexicon.txt
columns: [Emissions, Parameters, Core-minutes, Dev WER, Test WER, Difference]
rows:
  chain: experiment=chain
  chain_quick: experiment=chain_quick beam=14
  chain_quick, no word positions: "{no_positions}"
  chain_quick, no word positions, BackOffHead: "{no_positions} {back_off_head}"
against:
  chain_quick, no word positions, BackOffHead: chain_quick, no word positions
