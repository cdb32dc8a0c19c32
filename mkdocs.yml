site_name: pyscf-crop
strict: true
nav:
  - Start: index.md
  - First steps:
      - Installation: install.md
      - Tutorial: tutorial.md
      - Recipes: recipes.md
  - Tasks:
      - SCF calculations: scf.md
      - Finding the right state: states.md
      - Stability: stability.md
      - Delta-SCF states: delta-scf.md
      - Frequencies and response: frequencies.md
      - Excited states: excited-states.md
      - CASSCF: casscf.md
      - Other programs: other-programs.md
      - Coupled cluster: coupled-cluster.md
      - Generic solvers: solvers.md
      - Your own benchmark: your-benchmark.md
  - Reference:
      - Messages: troubleshooting.md
      - Support and exceptions: supported.md
      - API: api.md
  - Background:
      - Measured results: benchmarks.md
      - Method: method.md
      - The paper: paper.md
      - Code: code.md
theme:
  name: readthedocs
  highlightjs: false
extra_css: [extra.css]
markdown_extensions:
  - l2m4m:LaTeX2MathMLExtension  # equations as MathML, which needs no script from elsewhere
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            heading_level: 3
