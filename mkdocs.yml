site_name: duidd
site_dir: build/site
use_directory_urls: false # so that the pages also open as files
strict: true
hooks: [docs/generated_pages.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
theme:
  name: material
  font: false # it would be fetched from elsewhere
  features: [content.code.copy, navigation.sections]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, tables]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.typing]
          options:
            show_root_heading: true
            show_source: false
            show_if_no_docstring: true
            separate_signature: true
            filters: ["!^_"]
            docstring_options: { warnings: false }
nav:
  - Overview: index.md
  - Tutorials: [tutorials/detector.md, tutorials/link.md, tutorials/interference.md, tutorials/recording.md, tutorials/hardware.md]
  - Links: [scenarios.md, uplink.md, waveforms.md, distortion.md, interference.md, recordings.md, base-stations.md]
  - Receivers: [patterns.md, plugins.md, fast-plugins.md, frameworks.md, fixed-point.md, hardware.md, costs.md]
  - Studies: [simulation.md, training.md, search.md, mlflow.md]
  - Evidence: [results.md, performance.md]
  - Reference: [conventions.md, formats.md, commands.md, python.md, contributing.md, changelog.md]
