site_name: pyscf-crop
strict: true
nav:
  - Start: index.md
  - Installation: install.md
  - Tutorial: tutorial.md
  - SCF calculations: scf.md
  - Frequencies and response: frequencies.md
  - Excited states: excited-states.md
  - What is supported: supported.md
  - When a run fails: troubleshooting.md
  - Finding the right state: states.md
  - Stability: stability.md
  - Delta-SCF states: delta-scf.md
  - Other programs: other-programs.md
  - Coupled cluster: coupled-cluster.md
  - Generic solvers: solvers.md
  - Your own benchmark: your-benchmark.md
  - Measured results: benchmarks.md
  - Method: method.md
  - The paper: paper.md
  - API: api.md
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
