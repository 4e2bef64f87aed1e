# Kinds of output for a small MLP on PLP features. Each is started from the one before, and trained for one more epoch.
prepare:
  - -m ctxam train corpus=librispeech corpus.root={root} store={runs}/features evaluate=false out={runs}/gaussians
common: >-
  corpus=librispeech corpus.root={root} store={runs}/features beam=11 max_active=1200 lattice_beam=4
  stage@stages.triphone=network stages.triphone.network._target_=ctxam.MLP stages.triphone.network.width=300
  stages.triphone.iterations=1 stages.triphone.batch_frames=512 stages.triphone.lm_weight=7
columns: [Emissions, Parameters, Core-minutes, Dev WER, Test WER, Difference]
rows:
  Single-state: >-
    init={runs}/gaussians/stages/triphone/model stages.triphone.features._target_=ctxam.features.PLP
    stages.triphone.states=1 stages.triphone.silence_states=1 stages.triphone.iterations=2
  Multi-state: >-
    init={rows}/single_state/stages/triphone/model stages.triphone.states=3 stages.triphone.iterations=2
    stages.triphone.realign=1
  Transitions, 20 %: >-
    init={rows}/multi_state/stages/triphone/model stages.triphone.cross_word=false
    stages.triphone.tying._target_=ctxam.tying.PhoneTransitions stages.triphone.tying.coverage=0.2
  Transitions, 50 %: >-
    init={rows}/multi_state/stages/triphone/model stages.triphone.cross_word=false
    stages.triphone.tying._target_=ctxam.tying.PhoneTransitions stages.triphone.tying.coverage=0.5
  Transitions, 80 %: >-
    init={rows}/multi_state/stages/triphone/model stages.triphone.cross_word=false
    stages.triphone.tying._target_=ctxam.tying.PhoneTransitions stages.triphone.tying.coverage=0.8
  Complete link, 200: >-
    init={rows}/multi_state/stages/triphone/model stages.triphone.cross_word=false
    stages.triphone.tying._target_=ctxam.tying.CompleteLink stages.triphone.tying.pools=false
    stages.triphone.tying.clusters=200
  Complete link, 300: >-
    init={rows}/multi_state/stages/triphone/model stages.triphone.cross_word=false
    stages.triphone.tying._target_=ctxam.tying.CompleteLink stages.triphone.tying.pools=false
    stages.triphone.tying.clusters=300
  Complete link, 500: >-
    init={rows}/multi_state/stages/triphone/model stages.triphone.cross_word=false
    stages.triphone.tying._target_=ctxam.tying.CompleteLink stages.triphone.tying.pools=false
    stages.triphone.tying.clusters=500
  Tree, 200: >-
    init={rows}/multi_state/stages/triphone/model stages.triphone.cross_word=false
    stages.triphone.tying._target_=ctxam.tying.DecisionTrees stages.triphone.tying.leaves=200
    stages.triphone.tying.min_leaf_frames=200
  Tree, 300: >-
    init={rows}/multi_state/stages/triphone/model stages.triphone.cross_word=false
    stages.triphone.tying._target_=ctxam.tying.DecisionTrees stages.triphone.tying.leaves=300
    stages.triphone.tying.min_leaf_frames=200
  Tree, 500: >-
    init={rows}/multi_state/stages/triphone/model stages.triphone.cross_word=false
    stages.triphone.tying._target_=ctxam.tying.DecisionTrees stages.triphone.tying.leaves=500
    stages.triphone.tying.min_leaf_frames=200
  Tree, 1,500, cross-word: >-
    init={rows}/multi_state/stages/triphone/model stages.triphone.position=true
    stages.triphone.tying._target_=ctxam.tying.DecisionTrees stages.triphone.tying.leaves=1500
against:
  Multi-state: Single-state
  Transitions, 80 %: Multi-state
  Complete link, 500: Multi-state
  Tree, 500: Multi-state
  Tree, 1,500, cross-word: Tree, 500
