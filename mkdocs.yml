site_name: panel-trop
site_description: Treatment effects from panel data, where parallel trends may fail.
strict: true
use_directory_urls: false # so that the built pages open from the disk
exclude_docs: tools/
hooks:
  - docs/tools/hooks.py
watch: [panel_trop, tutorials, CHANGELOG.md, CONTRIBUTING.md, FORMAT.md, benchmarks/README.md]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false # nothing is loaded from the network
  icon:
    logo: material/chart-line
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [style.css]
markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            extensions: [docs/tools/signatures.py]
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Overview: index.md
  - start.md
  - explanation/assumptions.md
  - How to:
      - how-to/one-unit.md
      - how-to/staggered.md
      - how-to/subgroups.md
      - how-to/on-and-off.md
      - how-to/dose.md
      - how-to/unequal.md
      - how-to/rows.md
      - how-to/outcomes.md
      - how-to/arms.md
      - how-to/triple.md
      - how-to/cities.md
      - how-to/return.md
      - how-to/large.md
      - how-to/checks.md
      - how-to/publish.md
      - how-to/compare.md
  - Tutorials:
      - Proposition 99: tutorials/01_proposition_99.md
      - Castle-doctrine laws: tutorials/02_staggered_adoption.md
      - Seasonal promotions: tutorials/03_on_and_off.md
      - Choosing an estimator: tutorials/04_choosing_an_estimator.md
      - A market test: tutorials/05_planning_a_test.md
      - A paper's tables: tutorials/06_a_papers_tables.md
  - Methods:
      - explanation/choosing.md
      - explanation/trop.md
      - explanation/adaptive.md
      - explanation/intervals.md
      - explanation/planning.md
  - Reference:
      - API:
          - reference/api/estimators.md
          - reference/api/data.md
          - reference/api/results.md
          - reference/api/studies.md
          - reference/api/errors.md
      - reference/data.md
      - reference/periods.md
      - reference/weights.md
      - reference/tuning.md
      - reference/files.md
      - reference/limits.md
      - reference/evidence.md
      - reference/paper.md
      - reference/migrating.md
      - changelog.md
  - Contributors:
      - contributing.md
      - reference/architecture.md
      - format.md
      - benchmarks.md
