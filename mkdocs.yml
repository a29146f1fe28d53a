site_name: jaxregimes
site_description: Bayesian regime-switching and change-point time series on JAX
strict: true
use_directory_urls: false # so that the site opens from a folder, if without its search
exclude_docs: tools/
hooks: [docs/tools/pages.py, docs/tools/equations.py]
watch: [README.md, CHANGELOG.md, jaxregimes, notebooks]
extra_css: [manual.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon:
    logo: material/chart-timeline-variant
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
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
            force_inspection: true # some defaults are only known once the class is built
            docstring_options: { warnings: false } # one entry may describe several arguments
            docstring_section_style: list
            filters: ["!^_"]
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - choosing.md
      - data-files.md
      - results.md
      - diagnostics.md
      - modes.md
      - model-checks.md
  - Models:
      - segments.md
      - infinite-arma.md
      - finite-arma.md
      - sparse-arma.md
      - arma-options.md
      - reversible-jump.md
      - volatility.md
      - counts.md
      - several-series.md
      - own-models.md
  - Jobs:
      - effects.md
      - alarms.md
      - risk.md
      - backtests.md
      - batches.md
      - studies.md
      - command-line.md
      - saved-fits.md
      - cache.md
  - Notebooks:
      - notebooks/1-first-steps.md
      - notebooks/2-which-parameter-broke.md
      - notebooks/3-volatility-and-risk.md
      - notebooks/4-choosing-a-model.md
      - notebooks/5-your-own-model.md
      - notebooks/6-dating-recessions.md
      - notebooks/7-numpyro-and-blackjax.md
  - Reference:
      - api.md
      - reference/calls.md
      - reference/models.md
      - reference/priors.md
      - reference/results.md
      - reference/modules.md
      - limits.md
      - changelog.md
  - Evidence:
      - checks.md
      - replication.md
      - benchmarks.md
      - gpu-check.md
  - For maintainers:
      - development.md
      - architecture.md
      - samplers.md
