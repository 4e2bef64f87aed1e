# Chang and Glass's comparison: a tree and three forms of back-off, before and after MCE, on the same speech.
common: corpus=librispeech corpus.root={root} store={runs}/features
shorthands:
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
  Shared Gaussians: init={rows}/tree/stages/triphone/model {shared}
  Shared Gaussians, MCE: init={rows}/shared_gaussians/stages/triphone/model {mce} stages.triphone.optimiser.lr=3
  Adapted copies: init={rows}/tree/stages/triphone/model {adapted}
  Small tree: experiment=triphone stages.triphone.tying.leaves=540
  Small tree, MCE: init={rows}/small_tree/stages/triphone/model {mce} stages.triphone.optimiser.lr=2
  Large tree: experiment=triphone stages.triphone.tying.leaves=4300
  Large tree, MCE: init={rows}/large_tree/stages/triphone/model {mce} stages.triphone.optimiser.lr=2
published: {Tree: 36.8, Own Gaussians: 37.8, "Tree, MCE": 32.7, "Own Gaussians, MCE": 30.3}
against:
  Own Gaussians: Tree
  Own Gaussians, MCE: Tree, MCE
  SAT, own Gaussians: SAT, tree
  SAT, own Gaussians, MCE: SAT, tree, MCE
  Shared Gaussians: Tree
  Shared Gaussians, MCE: Tree, MCE
  Adapted copies: Tree
  Small tree: Tree
  Small tree, MCE: Own Gaussians, MCE
  Large tree: Tree
  Large tree, MCE: Tree, MCE
