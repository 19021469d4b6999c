# `make docs` builds the site into site/. To browse and search it, run `.venv/bin/mkdocs serve`.
site_name: idroop-rt
site_description: Real-time co-simulation of inverter frequency control
strict: true
use_directory_urls: false # so that the pages also open from the disk
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: readthedocs # comes with MkDocs, fonts included
  highlightjs: false # it would load from the network; codehilite does that job
extra_css: [site.css]
extra_javascript: [site.js]

plugins:
  - search:
      min_search_length: 2
      separator: '[\s\-.,:=()\[\]"/]+' # as in docs/site.js
hooks: [tools/site_hooks.py]

markdown_extensions:
  - codehilite: { guess_lang: false, noclasses: true }
  - toc: { permalink: true }

# With `strict`, each of these stops the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Guide:
      - guide/tutorial.md
      - guide/running.md
      - guide/controllers.md
      - guide/your-grid.md
      - guide/playback.md
      - guide/stability.md
      - guide/rollout.md
      - guide/siting.md
      - guide/contingencies.md
      - guide/tuning.md
      - guide/sweeps.md
      - guide/deployment-study.md
      - guide/linear-models.md
      - guide/learning.md
      - guide/live-runs.md
      - guide/other-hosts.md
      - guide/testing.md
      - guide/equipment.md
      - guide/reports.md
      - guide/paper.md
      - guide/real-grid-study.md
      - examples.md
  - Reference:
      - reference/scenario.md
      - reference/commands.md
      - reference/python-api.md
      - reference/controllers.md
      - reference/model.md
      - reference/detailed-model.md
      - reference/device-models.md
      - reference/networks.md
      - reference/recordings.md
      - reference/tables.md
      - reference/analysis.md
      - reference/results.md
      - reference/studies.md
      - reference/failures.md
      - reference/security.md
      - Adapters:
          - Overview: reference/adapters.md
          - reference/fmu.md
          - reference/sunspec.md
          - reference/pmu.md
          - reference/federations.md
          - reference/conformance.md
      - reference/protocol.md
      - reference/performance.md
      - glossary.md
  - Development:
      - architecture.md
      - extending.md
      - contributing.md
