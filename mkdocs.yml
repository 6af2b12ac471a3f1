site_name: torch6dma
site_dir: build/manual
use_directory_urls: false
strict: true
exclude_docs: |
  *.py
  *.ipynb
  __pycache__/
not_in_nav: source/**
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
hooks: [docs/hooks.py]
extra_css: [manual.css]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true, toc_depth: 3}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks.py:SettingFields]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false, warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: alphabetical
            group_by_category: false
            show_bases: false
            show_labels: false
            show_root_heading: false
            show_root_toc_entry: false
            show_source: false
nav:
  - Start:
      - index.md
      - tutorial.md
  - Your own problem:
      - problems.md
      - paper.md
      - optimizers.md
  - A cell-free network:
      - first-run.md
      - running.md
      - python.md
      - studies.md
      - sites.md
      - sounding.md
      - hardware.md
      - field.md
      - receivers.md
      - solvers.md
      - policy.md
      - extending.md
      - performance.md
  - The model:
      - model.md
      - results.md
      - claims.md
  - Reference:
      - glossary.md
      - settings.md
      - files.md
      - api.md
      - architecture.md
