site_name: keras-cadmm
site_description: Directions of radar targets from one snapshot of an antenna array
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

theme:
  name: material
  font: false  # the site loads nothing from other hosts
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      extend_pygments_lang: [{name: console, lang: bash}]  # commands that the tests do not run
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Start here:
      - install.md
      - From a capture to points: tutorial-capture.md
      - From training to serving: tutorial-training.md
      - Write your own layer: tutorial-layer.md
  - Tasks:
      - boards.md
      - frames.md
      - doppler-division.md
      - dca1000.md
      - data-sets.md
      - point-clouds.md
      - imaging.md
      - vehicle.md
      - real-boards.md
      - recordings.md
      - troubleshooting.md
      - data.md
      - planar.md
      - joint.md
      - python.md
      - training.md
      - keras.md
      - detector.md
      - serving.md
  - Reference:
      - command-line.md
      - reference/keras_cadmm.md
      - reference/radar.md
      - reference/networks.md
      - reference/evaluation.md
      - conventions.md
      - board-list.md
      - settings.md
      - captures.md
      - files.md
      - models.md
  - Methods and measurements:
      - benchmarks.md
      - paper.md
      - fit.md
      - architecture.md
