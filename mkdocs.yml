site_name: demandzoo
site_description: Bayesian demand estimation on JAX and NumPyro
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions: [tables, fenced_code, toc]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/typed]
          options:
            force_inspection: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            filters: ["!^_"]
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
nav:
  - index.md
  - choosing.md
  - reading-a-fit.md
  - Walk-throughs: [water.md, tax.md, recreation.md, merger.md]
  - screens.md
  - checks.md
  - Models: [block-rate.md, block-rate-panel.md, rate-study.md, translog.md, kuhn-tucker.md, incidence.md, market.md, market-evidence.md]
  - Using it: [input-files.md, fitting.md, priors.md, pipelines.md, benchmarks.md, gpu.md, coming-from.md, adding-a-model.md]
  - Evidence: [evidence.md, performance.md, departures.md]
  - Reference: [api.md, reference.md, notation.md, bibliography.md]
