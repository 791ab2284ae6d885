site_name: mpi-impute
site_description: The mean of an often missing column, by nonparametric imputation across MPI ranks
site_dir: build/site
use_directory_urls: false
exclude_docs: site/
strict: true
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }
extra_css: [manual.css]
hooks: [docs/site/hooks.py]

# The hook adds the README, CONTRIBUTING.md, and any page that is not listed here.
nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - warnings.md
      - glossary.md
  - Guide:
      - inputs.md
      - csv.md
      - describe.md
      - columns.md
      - analysts.md
      - effects.md
      - completed.md
      - extrapolation.md
      - cluster.md
  - Reference:
      - reference.md
      - api.md
      - formats.md
  - Method and evidence:
      - method.md
      - tuning.md
      - accuracy.md
      - performance.md
      - study.md
  - Developing:
      - architecture.md
      - contributing.md
not_in_nav: study/*.md

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, search.highlight, content.code.copy]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/examples.py]
            inherited_members: true
            line_length: 80
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # Anchors as GitHub makes them, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }
