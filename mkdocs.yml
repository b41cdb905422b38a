site_name: torchlr
site_description: Low-rank matrix recovery from few noisy linear measurements, on PyTorch
site_dir: build/site

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/ratings.md
      - tutorials/table.md
      - tutorials/gaps.md
      - tutorials/panel.md
      - tutorials/spectrum.md
      - tutorials/system.md
      - tutorials/operator.md
      - tutorials/images.md
      - tutorials/layer.md
      - tutorials/large.md
  - Guides:
      - guide.md
      - matrices.md
      - series.md
      - channels.md
      - identification.md
      - outliers.md
      - frames.md
      - cli.md
      - training.md
      - gpu.md
      - distributed.md
      - bounds.md
  - Reference:
      - reference.md
      - methods.md
      - format.md
      - architecture.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/matrices.md
      - benchmarks/instruments.md
      - benchmarks/real-series.md
      - benchmarks/panels.md
      - benchmarks/outliers.md
      - benchmarks/speed.md
      - benchmarks/few-samples.md
      - benchmarks/series.md
      - benchmarks/batches.md
      - benchmarks/corpus.md
      - paper.md

validation:
  anchors: warn
  omitted_files: warn

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_"]
            docstring_options:
              # Types are in the signatures, and related arguments share a line.
              warn_missing_types: false
              warn_unknown_params: false
