site_name: torchlbc
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
hooks: [docs/outside_pages.py]
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: figures/*.md
validation:
  anchors: warn
plugins:
  - search
nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - quadrotor.md
      - how-it-works.md
  - Bring a problem:
      - own-problem.md
      - safety.md
      - logs.md
      - check.md
      - learners.md
      - extending.md
      - deploying.md
  - Kinds of problem:
      - guided.md
      - control.md
      - cheap.md
      - actions.md
      - offers.md
      - embeddings.md
      - pretrained.md
  - Reference:
      - command-line.md
      - options.md
      - api.md
      - environments.md
      - files.md
      - changelog.md
  - Study it:
      - results.md
      - paper.md
      - solvers.md
      - architecture.md
