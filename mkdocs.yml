site_name: panel-trop
theme: readthedocs
strict: true
exclude_docs: "*.py"
nav:
  - index.md
  - data.md
  - method.md
  - choosing.md
  - inference.md
  - reporting.md
  - simulation.md
  - replication.md
  - performance.md
  - migrating.md
  - api.md
  - architecture.md
