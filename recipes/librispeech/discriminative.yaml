# Trees and back-off score combination on frames, before and after discriminative training.
common: corpus=librispeech corpus.root={root} store={runs}/features beam=12 max_active=2000 lattice_beam=4
columns: [Mixtures, Gaussians, Core-minutes, Dev WER, Test WER, Difference]
rows:
  Tree: experiment=triphone
  Tree, MCE: init={rows}/tree/stages/triphone/model stage@stages.triphone=mce
  Tree, MMI: init={rows}/tree/stages/triphone/model stage@stages.triphone=mmi
  Back-off by context dropping: init={rows}/tree/stages/triphone/model experiment=backoff ~stages.triphone
  Back-off, MCE: >-
    init={rows}/back_off_by_context_dropping/stages/backoff/model experiment=backoff_mce ~stages.triphone ~stages.backoff
  Back-off, MMI: >-
    init={rows}/back_off_by_context_dropping/stages/backoff/model stage@stages.triphone=mmi
    stages.triphone.learn_weights=true stages.triphone.prior_frames=200 stages.triphone.boost=0.3
    stages.triphone.optimiser.lr=1.2
  Broad classes of manner: >-
    init={rows}/tree/stages/triphone/model experiment=backoff ~stages.triphone stages.backoff.form=triphone
  Manner and place: >-
    init={rows}/tree/stages/triphone/model experiment=backoff ~stages.triphone stages.backoff.form=triphone
    stages.backoff.classes=[manner,place]
  Separate Gaussians, cap 8: >-
    init={rows}/tree/stages/triphone/model stage@stages.triphone=combine stages.triphone.position=false
  Separate Gaussians, cap 30: >-
    init={rows}/tree/stages/triphone/model stage@stages.triphone=combine stages.triphone.position=false
    stages.triphone.max_components=30 stages.triphone.back_off_components=30 stages.triphone.component_frames=100
    stages.triphone.updates=9
against:
  Tree, MCE: Tree
  Tree, MMI: Tree
  Back-off by context dropping: Tree
  Back-off, MCE: Back-off by context dropping
  Back-off, MMI: Back-off by context dropping
  Broad classes of manner: Back-off by context dropping
  Manner and place: Broad classes of manner
  Separate Gaussians, cap 8: Broad classes of manner
  Separate Gaussians, cap 30: Separate Gaussians, cap 8
