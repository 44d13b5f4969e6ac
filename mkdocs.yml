site_name: eciopf
site_description: AC optimal power flow in Pyomo, with its own interior point solver
site_dir: build/site
strict: true
use_directory_urls: false # so that the built pages also open without a server
exclude_docs: /tools/
not_in_nav: /repository/
hooks:
  - docs/tools/repository_pages.py
  - docs/tools/command_tables.py
  - docs/tools/typesetting.py
watch: [README.md, CONTRIBUTING.md]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Getting started:
      - Tutorial: tutorial.md
      - from-matpower.md
      - pandapower.md
  - Studies:
      - Solving a case: results.md
      - diagnosis.md
      - extending.md
      - dc-and-soc.md
      - power-flow.md
      - matrices.md
      - security.md
      - outage-lists.md
      - schedule.md
      - commitment.md
      - batch.md
      - data-sets.md
      - sensitivity.md
      - report.md
      - workbooks.md
  - Data:
      - case-files.md
      - elements.md
      - tables.md
      - psse.md
      - psse-fields.md
      - pandapower-columns.md
  - Methods:
      - formulation.md
      - paper-model.md
      - solver.md
      - pyomo.md
      - other-solvers.md
      - decoupled.md
      - paper.md
      - benchmarks.md
  - Reference:
      - Python: reference.md
      - Commands: commands.md
  - Development:
      - architecture.md
      - repository/CONTRIBUTING.md

theme:
  name: material
  font: false # the site asks no other host for anything
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    primary: blue grey
extra_css: [site.css]
extra:
  polyfills: [iframe-worker.js] # the offline plugin would fetch its own from another host

markdown_extensions:
  - tables
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]

plugins:
  - search
  - offline # search then also works in pages that are opened from disk
  - mkdocstrings:
      handlers:
        python:
          paths: [.ci/linked]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 88
            merge_init_into_class: true
            members_order: source
            inherited_members: true
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            filters: ["!^_"]
