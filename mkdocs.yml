site_name: gridsolve
site_description: Solve large dynamic economic models on a laptop or an HTCondor pool

theme:
  name: material
  font: false  # The site fetches nothing, so it can be read from disk.
  palette:
    primary: blue grey
  icon:
    logo: material/grid
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [site.css]

hooks: [tools/site_hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 90
            show_overloads: false
            merge_init_into_class: true
            members_order: source
            show_labels: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_"]
use_directory_urls: false

markdown_extensions:
  - md_in_html
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

validation:
  anchors: warn
  omitted_files: warn

nav:
  - Getting started: index.md
  - Tutorials:
      - A Bellman equation: tutorials/bellman.md
      - Equilibrium conditions: tutorials/equilibrium.md
      - An HJB equation: tutorials/hjb.md
      - An economy: tutorials/economy.md
      - The pool: tutorials/pool.md
      - Gallery of examples: examples.md
  - Writing a model:
      - What all models share: models.md
      - Bellman models: bellman.md
      - Equilibrium models: equilibrium.md
      - HJB models: hjb.md
  - Using a solution:
      - Policies, simulations and plots: solutions.md
      - Accuracy: accuracy.md
      - Distributions and calibration: economies.md
      - Sweeps: sweeps.md
  - Running elsewhere:
      - HTCondor pools: pool.md
      - Back ends: back-ends.md
      - GPUs: gpu.md
  - Reference:
      - Commands: commands.md
      - Python API: api.md
      - Input files: input-files.md
      - The run directory: run-directory.md
      - Sparse grids: sparse-grids.md
      - Smolyak polynomials: smolyak.md
      - Glossary: glossary.md
  - About:
      - Benchmarks: benchmarks.md
      - Limits: limits.md
      - Architecture: architecture.md
