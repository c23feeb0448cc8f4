site_name: qmc_dolfinx
use_directory_urls: false # so that the site also opens from a folder
theme:
  name: material
  font: false # fonts from the web would not load on a cluster
  features: [navigation.sections, content.code.copy, navigation.footer]
hooks: [scripts/typeset.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warnings: false }
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members: false
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Learn: [install.md, tutorial.md, gallery.md, glossary.md]
  - How to:
      - your-problem.md
      - fields.md
      - time.md
      - measurements.md
      - risk.md
      - checks.md
      - adaptivity.md
      - data.md
      - tables.md
      - meshes.md
      - clusters.md
  - Look up: [reference.md, python.md, api.md, result-file.md]
  - Understand: [method.md, performance.md, paper.md, architecture.md]
