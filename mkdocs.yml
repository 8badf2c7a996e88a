site_name: fkf-dask
site_description: Find the few columns that matter among millions
site_dir: build/site
use_directory_urls: false  # So that the built pages open straight from a folder.

theme:
  name: readthedocs
  highlightjs: false  # It would come from the network. Pygments colours the code instead.
extra_css: [style.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_heading: true
            show_signature: false
            show_source: false

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start here:
      - Overview: index.md
      - tutorial.md
      - glossary.md
      - upgrading.md
  - Guides:
      - guides/data.md
      - guides/results.md
      - guides/scikit-learn.md
      - guides/joint.md
      - guides/smooth.md
      - guides/error-control.md
      - guides/groups.md
      - guides/covariates.md
      - guides/survival.md
      - guides/weights.md
      - guides/rounds.md
      - guides/large-data.md
      - guides/clusters.md
      - guides/storage.md
      - guides/jobs.md
  - Reference:
      - reference/api.md
      - reference/command-line.md
      - reference/inputs.md
      - reference/method.md
      - reference/extensions.md
      - reference/p-values.md
      - reference/combinations.md
      - reference/limits.md
      - reference/jobs.md
      - reference/formats.md
  - Validation:
      - validation/power.md
      - validation/paper.md
      - validation/p-values.md
      - validation/performance.md
      - validation/tested.md
  - Contributing:
      - contributing.md
      - architecture.md
