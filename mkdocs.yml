site_name: plmp-gym
site_dir: build/site
use_directory_urls: false  # The site then opens from disk, with no server.
strict: true

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

extra_css: [site.css]

hooks: [scripts/site_hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: true
            show_source: false
            separate_signature: true
            show_signature_annotations: true
            members_order: source
            docstring_options: { warn_missing_types: false }

markdown_extensions:
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.superfences
