site_name: biortho
site_description: Riemannian optimization on the biorthogonal manifold, and autoencoders that are true projections
use_directory_urls: false
strict: true

# This adds the README, the API reference and the menu.
hooks: [docs/site_pages.py]
exclude_docs: |
  *.py
  __pycache__/
watch: [biortho, README.md, CONTRIBUTING.md]

theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc:
      permalink: true
      # GitHub's anchors, so that a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - autorefs:
      resolve_closest: true
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            extensions: [docs/site_pages.py:SharedEntries, docs/site_pages.py:ExamplesAsCode]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_source: false
            show_symbol_type_heading: true
