site_name: torchbci
site_description: Motor-imagery EEG decoding in PyTorch
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/examples.py]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            docstring_section_style: list
            filters: ["!^_"]
nav:
  - Home: index.md
  - Tasks:
      - install.md
      - first-recording.md
      - compare.md
      - sweeps.md
      - networks.md
      - live.md
  - Topics:
      - own-data.md
      - decoders.md
      - network-batches.md
      - questions.md
      - results.md
      - configuration.md
      - python-api.md
      - transforms.md
      - methods.md
      - performance.md
      - glossary.md
  - Reference:
      - reference/steps.md
      - reference/studies.md
      - reference/data.md
      - reference/functional.md
      - reference/report.md
  - Development:
      - Contributing: CONTRIBUTING.md
      - architecture.md
