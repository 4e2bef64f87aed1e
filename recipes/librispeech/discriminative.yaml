# Chang and Glass's comparison: a tree and three forms of back-off, before and after MCE, on the same speech.
common: corpus=librispeech corpus.root={root} store={runs}/features beam=15 max_active=10000 lattice_beam=4
shorthands:
  narrow: beam=12 max_active=2000
  own: >-
    stage@stages.triphone=combine stages.triphone.form=dropping stages.triphone.own_side=1
    stages.triphone.own_weight=0.6 stages.triphone.min_count=40 stages.triphone.updates=10
    stages.triphone.schedule.max_components=null stages.triphone.schedule.gaussians=28000
  shared: >-
    stage@stages.triphone=combine stages.triphone.form=dropping stages.triphone.own_side=0.85
    stages.triphone.own_weight=0.7 stages.triphone.sharing=inherited stages.triphone.updates=1
  adapted: >-
    stage@stages.triphone=combine stages.triphone.form=dropping stages.triphone.own_side=1
    stages.triphone.own_weight=0.8 stages.triphone.min_count=5 stages.triphone.sharing=adapted
    stages.triphone.prior_frames=15 stages.triphone.updates=3 stages.triphone.schedule.max_components=12
    stages.triphone.back_off_components=16
  mce: >-
    stage@stages.triphone=mce stages.triphone.speeds=[0.9,1.1] stages.triphone.iterations=4
    stages.triphone.trainer.prior_frames=200 stages.triphone.trainer.boost=0.3
    stages.triphone.trainer.learn_weights=true stages.triphone.trainer.anneal=true
columns: [Mixtures, Gaussians, Published, Dev WER, Test WER, Relative, Difference]
rows:
  Tree: experiment=triphone
  Own Gaussians: init={rows}/tree/stages/triphone/model {own}
  Tree, MCE: init={rows}/tree/stages/triphone/model {mce} stages.triphone.optimiser.lr=2
  Own Gaussians, MCE: init={rows}/own_gaussians/stages/triphone/model {mce} stages.triphone.optimiser.lr=3
  SAT, tree: experiment=sat
  SAT, own Gaussians: init={rows}/sat_tree/stages/sat/model {own}
  SAT, tree, MCE: init={rows}/sat_tree/stages/sat/model {mce} stages.triphone.optimiser.lr=2
  SAT, own Gaussians, MCE: init={rows}/sat_own_gaussians/stages/triphone/model {mce} stages.triphone.optimiser.lr=3
  Narrow, tree: experiment=triphone {narrow}
  Narrow, own Gaussians: init={rows}/tree/stages/triphone/model {own} {narrow}
  Narrow, shared Gaussians: init={rows}/tree/stages/triphone/model {shared} {narrow}
  Narrow, adapted copies: init={rows}/tree/stages/triphone/model {adapted} {narrow}
  Narrow, tree, MCE: init={rows}/tree/stages/triphone/model {mce} stages.triphone.optimiser.lr=2 {narrow}
  Narrow, own Gaussians, MCE: >-
    init={rows}/own_gaussians/stages/triphone/model {mce} stages.triphone.optimiser.lr=3 {narrow}
  Narrow, shared Gaussians, MCE: >-
    init={rows}/narrow_shared_gaussians/stages/triphone/model {mce} stages.triphone.optimiser.lr=3 {narrow}
  Narrow, adapted copies, MCE: >-
    init={rows}/narrow_adapted_copies/stages/triphone/model {mce} stages.triphone.optimiser.lr=3 {narrow}
  Narrow, small tree: experiment=triphone stages.triphone.tying.leaves=540 {narrow}
  Narrow, large tree: experiment=triphone stages.triphone.tying.leaves=4300 {narrow}
  Narrow, small tree, MCE: >-
    init={rows}/narrow_small_tree/stages/triphone/model {mce} stages.triphone.optimiser.lr=2 {narrow}
  Narrow, large tree, MCE: >-
    init={rows}/narrow_large_tree/stages/triphone/model {mce} stages.triphone.optimiser.lr=2 {narrow}
published: {Tree: 36.8, Own Gaussians: 37.8, "Tree, MCE": 32.7, "Own Gaussians, MCE": 30.3}
against:
  Own Gaussians: Tree
  Own Gaussians, MCE: Tree, MCE
  SAT, own Gaussians: SAT, tree
  SAT, own Gaussians, MCE: SAT, tree, MCE
  Narrow, own Gaussians: Narrow, tree
  Narrow, shared Gaussians: Narrow, tree
  Narrow, adapted copies: Narrow, tree
  Narrow, own Gaussians, MCE: Narrow, tree, MCE
  Narrow, shared Gaussians, MCE: Narrow, tree, MCE
  Narrow, adapted copies, MCE: Narrow, tree, MCE
  Narrow, small tree: Narrow, tree
  Narrow, large tree: Narrow, tree
  Narrow, small tree, MCE: Narrow, own Gaussians, MCE
  Narrow, large tree, MCE: Narrow, own Gaussians, MCE
