# `mkdocs serve` shows the manual, and `mkdocs build --strict` writes it to site/.
# Neither the build nor the built pages use the network, so add no web fonts, CDN scripts or repo_url.
site_name: gpuens
site_description: Ensemble hindcasts of seasonal streamflow for thousands of sites
use_directory_urls: false  # so that the pages also open straight from a disk
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
extra_css: [style.css]
watch: [gpuens]

theme:
  name: material
  font: false
  favicon: icon.svg
  icon:
    logo: material/waves
  palette:
    primary: blue grey
    accent: blue
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, toc.follow]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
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
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Getting started:
      - Overview: index.md
      - install.md
      - tutorial.md
  - How-to guides:
      - own-data.md
      - fetching.md
      - series.md
      - climate.md
      - forecasts.md
      - verification.md
      - exports.md
      - traces.md
      - own-method.md
      - cluster.md
      - gpu.md
      - service.md
  - Methods:
      - methods.md
      - methods/predictors.md
      - methods/local-regression.md
      - The default method, blend: methods/blend.md
      - methods/published.md
      - methods/bounds.md
      - methods/members.md
      - methods/traces.md
  - Reference:
      - Interfaces:
          - reference/python.md
          - reference/commands.md
          - reference/http.md
          - interface.md
      - Files:
          - jobs.md
          - files.md
          - agency-files.md
          - snow.md
          - quality.md
          - archive.md
      - Scores and limits:
          - reference/scores.md
          - benchmarks.md
          - reference/limits.md
      - Background:
          - architecture.md
          - reference/glossary.md
          - reference/bibliography.md
