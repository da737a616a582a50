site_name: dynmkt
site_description: A differentiable filtering engine in JAX for marketing dynamics
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks:
  - docs/hooks.py
extra_css:
  - style.css

theme:
  name: material
  font: false  # the site loads nothing from the network
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      # The anchors are GitHub's, so that one link serves the site and the repository.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}  # one entry may describe several arguments
            docstring_section_style: list
            extensions: [docs/hooks.py:Docstrings]
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_root_toc_entry: false
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/quarter.md
      - tutorials/geo-test.md
      - tutorials/state-space.md
      - tutorials/jax.md
  - How-to guides:
      - Analyse:
          - how-to/data.md
          - how-to/fit.md
          - how-to/mix.md
          - how-to/review.md
          - how-to/forecast.md
          - how-to/plan.md
          - how-to/geo.md
          - how-to/report.md
      - Model:
          - how-to/structural.md
          - how-to/counts.md
          - how-to/posterior.md
          - how-to/launch.md
          - how-to/pool.md
          - how-to/compare.md
      - Extend:
          - how-to/embed.md
          - how-to/own-model.md
          - how-to/scale.md
      - Come from another tool:
          - how-to/from-meridian.md
          - how-to/from-pymc-marketing.md
          - how-to/from-robyn.md
          - how-to/from-statsmodels.md
  - Explanations:
      - explanation/choosing.md
      - Methods:
          - explanation/mix.md
          - explanation/returns.md
          - explanation/geo.md
          - explanation/structural.md
          - explanation/robust.md
          - explanation/bayes.md
          - explanation/diffusion.md
          - explanation/wearout.md
          - explanation/nonlinear.md
          - explanation/particles.md
      - explanation/papers.md
      - explanation/benchmarks.md
      - explanation/architecture.md
  - Reference:
      - reference/glossary.md
      - reference/warnings.md
      - reference/cli.md
      - reference/data.md
      - reference/tables.md
      - reference/saved-format.md
      - reference/catalogue.md
      - reference/kernels.md
      - reference/control.md
      - reference/libraries.md
      - Python:
          - reference/api.md
          - reference/api-models.md
          - reference/api-kernels.md
