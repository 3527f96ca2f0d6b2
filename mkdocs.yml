site_name: glmcred
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
theme:
  name: material
  font: false  # The site needs no network.
  palette:
    primary: blue grey
  features: [navigation.sections, navigation.footer, content.code.copy]
extra:
  polyfills: [search/from_disk.js]  # Written by the hooks.
extra_css: [site.css]
hooks: [tools/site_hooks.py]
markdown_extensions:
  - attr_list
  - def_list
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search:
      separator: '[\s\-,.:;=()\[\]"/]+'  # So that a name is found inside a call.
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              returns_multiple_items: false
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            line_length: 88
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - Tutorials:
      - A rate review: tutorial.md
      - Why credibility works: why-credibility.md
  - Prepare:
      - Files and frames: data.md
      - Raw extracts: extracts.md
      - Data beyond memory: large-data.md
  - Fit:
      - Fitting: fitting.md
      - Formulas: formulas.md
      - Families: families.md
      - Curves and maps: smooths.md
      - Search: search.md
      - Constraints and priors: tariff-rules.md
      - Classical credibility: credibility.md
      - Experience rating: experience-rating.md
  - Judge:
      - Intervals and tests: inference.md
      - Comparison: comparison.md
      - Checking a tariff: diagnostics.md
      - Reports: reports.md
      - Rate review: rate-review.md
  - Price:
      - The rate level: rate-level.md
      - Tariffs: tariffs.md
      - Pure premium: pure-premium.md
      - The premium charged: filing.md
      - Exports: exports.md
  - Without Python:
      - The workbench: workbench.md
      - Command line: cli.md
      - Spec files: specs.md
  - Understand:
      - The methods: methods.md
      - Glossary: glossary.md
      - Performance: performance.md
      - Limits: limits.md
      - Coming from other tools: migrating.md
  - Reference:
      - Fitting: reference/fitting.md
      - Data: reference/data.md
      - Tariffs: reference/tariffs.md
      - Rate level: reference/ratemaking.md
      - Assessment: reference/assessment.md
      - Inference and plots: reference/inference.md
      - Credibility: reference/credibility.md
      - Workbench: reference/workbench.md
      - Families and errors: reference/families.md
  - Project:
      - Changelog: changelog.md
      - Contributing: contributing.md
      - Internals: internals.md
