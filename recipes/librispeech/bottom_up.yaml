# Bottom-up tying beside the tree with the same context, from one monophone model's alignment.
prepare:
  - -m ctxam train corpus=librispeech corpus.root={root} store={runs}/features ~stages.triphone evaluate=false out={runs}/start
common: >-
  corpus=librispeech corpus.root={root} store={runs}/features init={runs}/start/model
  stages.triphone.gaussians=10000 stages.triphone.iterations=3 stages.triphone.updates=5
  beam=12 max_active=2000 lattice_beam=4
columns: [Emissions, Gaussians, Dev WER, Test WER, Relative, Difference]
rows:
  Tree: stages.triphone.position=false stages.triphone.leaves=2000
  Two steps, likelihood: stage@stages.triphone=two_step stages.triphone.clusters=2000
  Two steps, divergence: stage@stages.triphone=two_step stages.triphone.distance=divergence stages.triphone.clusters=2000
  Generalised triphones: stage@stages.triphone=generalised stages.triphone.clusters=2000
  Complete link, Euclidean: stage@stages.triphone=complete_link stages.triphone.clusters=2000
  Complete link, Mahalanobis: stage@stages.triphone=complete_link stages.triphone.distance=mahalanobis stages.triphone.clusters=2000
  Untied: stage@stages.triphone=untied
  Count back-off: stage@stages.triphone=count
  Two steps, no pools: stage@stages.triphone=two_step stages.triphone.clusters=2000 stages.triphone.pools=false stages.triphone.min_count=50
against:
  Two steps, likelihood: Tree
  Two steps, divergence: Tree
  Generalised triphones: Tree
  Complete link, Euclidean: Tree
  Complete link, Mahalanobis: Tree
  Untied: Tree
  Count back-off: Tree
  Two steps, no pools: Tree
