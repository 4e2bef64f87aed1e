site_name: ctxam
site_description: Context-dependent acoustic models in PyTorch
site_dir: build/site
strict: true
use_directory_urls: false  # so that the built site also opens from a disk
hooks: [docs/hooks/site.py]
exclude_docs: hooks/
not_in_nav: |
  source/
  ctxam/
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [tables, pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - index.md
  - Tutorials: [tutorials/align.md, tutorials/compare.md, tutorials/losses.md]
  - Guides:
      - aligning.md
      - checking.md
      - data-sets.md
      - languages.md
      - own-data.md
      - configuration.md
      - rerunning.md
      - python.md
      - modules.md
      - ctc.md
      - decoding.md
      - clusters.md
      - kaldi-htk.md
  - How to: [new-tying.md, new-network.md, new-criterion.md, fine-tuning.md]
  - Methods: [methods.md, gaussians.md, tying.md, back-off.md, discriminative.md, hybrids.md]
  - Results:
      - performance.md
      - recipes/librispeech/index.md
      - recipes/an4/index.md
      - recipes/asterisk/index.md
      - recipes/timit/index.md
  - Reference:
      - reference/commands.md
      - reference/experiment.md
      - reference/stage.md
      - reference/tying.md
      - reference/network.md
      - reference/criterion.md
      - reference/optimiser.md
      - reference/scheduler.md
      - reference/features.md
      - reference/corpus.md
      - reference/ctxam.md
      - reference/ctxam.functional.md
      - reference/ctxam.features.md
      - reference/ctxam.tying.md
      - reference/ctxam.training.md
      - reference/ctxam.training.stages.md
      - formats.md
      - glossary.md
      - licences.md
  - Project: [architecture.md, contributing.md, CHANGELOG.md]
