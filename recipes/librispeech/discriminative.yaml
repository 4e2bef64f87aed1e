# Trees and back-off score combination on frames, before and after discriminative training.
common: corpus=librispeech corpus.root={root} store={runs}/features beam=12 max_active=2000 lattice_beam=4
columns: [Mixtures, Gaussians, Dev WER, Test WER, Relative, Difference]
rows:
  Tree: experiment=triphone
  Tree, MCE: init={rows}/tree/stages/triphone/model stage@stages.triphone=mce
  Tree, MMI: init={rows}/tree/stages/triphone/model stage@stages.triphone=mmi
  Back-off: init={rows}/tree/stages/triphone/model experiment=backoff ~stages.triphone
  Back-off, MCE: init={rows}/back_off/stages/backoff/model experiment=backoff_mce ~stages.triphone ~stages.backoff
  Own terms: >-
    init={rows}/tree/stages/triphone/model stage@stages.triphone=combine stages.triphone.form=dropping
    stages.triphone.own_side=1 stages.triphone.own_weight=0.6 stages.triphone.min_count=40
    stages.triphone.max_components=null stages.triphone.gaussians=18500 stages.triphone.updates=10
  Own terms, MCE: >-
    init={rows}/own_terms/stages/triphone/model stage@stages.triphone=mce stages.triphone.learn_weights=true
    stages.triphone.optimiser.lr=10
  SAT, tree: experiment=sat
  SAT, back-off: init={rows}/sat_tree/stages/sat/model experiment=backoff ~stages.triphone
  SAT, back-off, MCE: init={rows}/sat_back_off/stages/backoff/model experiment=backoff_mce ~stages.triphone ~stages.backoff
against:
  Tree, MCE: Tree
  Tree, MMI: Tree
  Back-off: Tree
  Back-off, MCE: Back-off
  Own terms: Tree
  Own terms, MCE: Own terms
  SAT, back-off: SAT, tree
  SAT, back-off, MCE: SAT, back-off
