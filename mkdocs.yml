site_name: alphanet_pl
site_description: AlphaNet as a Lightning and Hydra framework, to fix a classifier's rare classes.
# The built pages then open from disk, as well as from a server.
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [README.md, CONTRIBUTING.md, examples, src]

nav:
  - Home: index.md
  - Research:
      - paper.md
      - extending.md
      - clusters.md
      - tracking.md
      - reports.md
  - Correcting a model:
      - own-data.md
      - hugging-face.md
      - methods.md
      - decisions.md
      - lifecycle.md
      - multilabel.md
      - labelling.md
      - checkpoints.md
      - untidy-data.md
  - Reference:
      - api.md
      - configuration.md
      - formats.md
      - performance.md
      - glossary.md
  - Development:
      - CONTRIBUTING.md
      - architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            extensions: ["docs/hooks.py:ExamplesAsCode"]
            heading_level: 2
            line_length: 88
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
