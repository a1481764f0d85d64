site_name: jaxctmc
site_description: Stochastic reaction networks in JAX, with error bars
strict: true
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  icon:
    logo: material/chart-bell-curve
  features: [content.code.copy, navigation.sections, navigation.footer, toc.integrate]
extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {returns_multiple_items: false}
            docstring_section_style: list
            extensions: [tools/docstrings.py]
            heading_level: 3
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_toc_entry: false
            show_source: false

nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - Everyday questions: everyday.md
      - Gallery: gallery.md
      - From other tools: other-tools.md
  - Models:
      - Files and limits: models.md
      - Time, delays and chance: dynamics.md
  - Questions:
      - Sensitivities: sensitivities.md
      - Hessians: hessians.md
      - Steady states: steady-states.md
      - Distributions: distributions.md
      - Fitting: fitting.md
      - Genes, comparisons and designs: genes.md
      - Tables of data: tables.md
      - Gradients in JAX: differentiable.md
  - Methods:
      - Which serves what: methods.md
      - Exact answers: exact.md
      - Rare outcomes: rare.md
      - The guided estimator: guided.md
      - Large counts: large-counts.md
      - Stiff networks: stiff-networks.md
      - Scale: scale.md
  - Reference:
      - Overview: reference.md
      - API: api.md
      - Coverage: coverage.md
      - Performance: performance.md
      - Architecture: architecture.md
      - Algorithms: algorithms.md
