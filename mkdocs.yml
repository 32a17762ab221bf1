site_name: crowdmpc
site_dir: build/site
strict: true
exclude_docs: /tools/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md
  - Install and run: repository/README.md
  - How it works: how-it-works.md
  - safety.md
  - Tutorials:
      - tutorials/rl-agent.md
      - tutorials/research.md
      - tutorials/predictor.md
      - tutorials/robot.md
  - Simulate:
      - environments.md
      - maps.md
      - recordings.md
  - Control:
      - agents.md
      - The guarantee: guarantee.md
      - predictors.md
      - plug-ins.md
      - real-robot.md
      - ros.md
  - Measure:
      - benchmarking.md
      - certificates.md
      - results.md
      - reproduce.md
  - Reference:
      - reference/options.md
      - reference/settings.md
      - limits.md
      - reference/envs.md
      - reference/agents.md
      - reference/controller.md
      - reference/prediction.md
  - The project:
      - upgrading.md
      - Architecture: architecture.md
not_in_nav: /repository/

theme:
  name: material
  font: false # Web fonts would need the network.
  icon:
    logo: material/walk
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]
extra_css: [style.css]
extra:
  # docs/tools/offline_search.py writes it. Under this name, it replaces a script from a CDN.
  polyfills: [search/no-iframe-worker.js]

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

hooks:
  - docs/tools/formulas.py
  - docs/tools/offline_search.py
  - docs/tools/repository_links.py

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/tools/doctests.py]
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true
