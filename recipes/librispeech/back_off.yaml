# Back-off models beside monophones and trees, at the published size of 4,700 Gaussians.
prepare:
  - -m ctxam train corpus=librispeech corpus.root={root} store={runs}/features evaluate=false out={runs}/tree
  - -m ctxam align model={runs}/tree/model data={root}/train store={runs}/features beam=120 out={runs}/train_phones
  - -m ctxam align model={runs}/tree/model data={root}/test store={runs}/features beam=120 out={runs}/test_phones
common: >-
  corpus=librispeech corpus.root={root} store={runs}/features beam=12 max_active=2000 lattice_beam=4
phones: >-
  data={root}/test store={runs}/features bigram={runs}/train_phones/phones.ctm ref={runs}/test_phones/phones.ctm
  fold=timit39
columns: [Emissions, Gaussians, Phone accuracy, Dev WER, Test WER, Difference]
rows:
  Threshold 10: >-
    init={runs}/tree/stages/monophone/model stage@stages.triphone=units stages.triphone.gaussians=4700
    stages.triphone.iterations=3 +stage@stages.agglomerate=agglomerate
  Threshold 50: >-
    init={rows}/threshold_10/stages/triphone/model stage@stages.triphone=agglomerate stages.triphone.threshold=50
  Threshold 200: >-
    init={rows}/threshold_10/stages/triphone/model stage@stages.triphone=agglomerate stages.triphone.threshold=200
  Threshold 1,000: >-
    init={rows}/threshold_10/stages/triphone/model stage@stages.triphone=agglomerate stages.triphone.threshold=1000
  Monophones, agglomerated: >-
    init={rows}/threshold_10/stages/triphone/model stage@stages.triphone=agglomerate stages.triphone.threshold=1e9
  Monophones, trained directly: >-
    init={runs}/tree/stages/monophone/model stages.triphone.context=monophone stages.triphone.position=false
    stages.triphone.sharing=phone stages.triphone.viterbi=false stages.triphone.gaussians=4700
    stages.triphone.iterations=3
  Tree: >-
    init={runs}/tree/stages/monophone/model stages.triphone.position=false stages.triphone.leaves=1000
    stages.triphone.gaussians=4700 stages.triphone.iterations=3
  Tree, twice the Gaussians: >-
    init={runs}/tree/stages/monophone/model stages.triphone.position=false stages.triphone.leaves=1500
    stages.triphone.gaussians=9400 stages.triphone.iterations=3
  Count back-off: >-
    init={runs}/tree/stages/monophone/model stage@stages.triphone=count stages.triphone.min_count=200
    stages.triphone.pools=false stages.triphone.gaussians=9400 stages.triphone.iterations=3
  Deleted interpolation: init={rows}/threshold_10/stages/triphone/model stage@stages.triphone=interpolate
  Tied mixtures, threshold 10: >-
    init={runs}/tree/stages/monophone/model stage@stages.triphone=units stages.triphone.gaussians=4700
    stages.triphone.iterations=3 stages.triphone.sharing=all +stage@stages.agglomerate=agglomerate
  ARPAbet classes, threshold 200: >-
    init={rows}/threshold_10/stages/triphone/model stage@stages.triphone=agglomerate stages.triphone.threshold=200
    stages.triphone.hierarchy=arpabet
  Tree nodes: >-
    init={rows}/tree/model stages.triphone.position=false stages.triphone.leaves=8000 stages.triphone.min_leaf_frames=30
    stages.triphone.sharing=inherited stages.triphone.iterations=1 stages.triphone.updates=3 stages.triphone.growing=0
    stages.triphone.keep_counts=true +stage@stages.nodes=agglomerate stages.nodes.threshold=60
against:
  Threshold 10: Tree
  Monophones, agglomerated: Monophones, trained directly
  Tree, twice the Gaussians: Tree
  Count back-off: Tree, twice the Gaussians
  Deleted interpolation: Threshold 10
  Tied mixtures, threshold 10: Threshold 10
  ARPAbet classes, threshold 200: Threshold 200
  Tree nodes: Tree
