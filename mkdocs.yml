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
  - Tutorial:
      - A rate review: tutorial.md
  - How to:
      - Read files and frames: data.md
      - Prepare raw extracts: extracts.md
      - Find the rate level: rate-level.md
      - Fit a model: fitting.md
      - Fit curves and maps: smooths.md
      - Search for a tariff: search.md
      - Constrain a fit: tariff-rules.md
      - Test a fit: inference.md
      - Compare models: comparison.md
      - Build a pure premium: pure-premium.md
      - Read and price a tariff: tariffs.md
      - Shape the premium: filing.md
      - Work on screen: workbench.md
      - Sign off: rate-review.md
      - Export: exports.md
      - Hand over: hand-over.md
      - Monitor a tariff: diagnostics.md
      - Work beyond memory: large-data.md
      - Use classical credibility: credibility.md
      - Rate on experience: experience-rating.md
  - Explanation:
      - Why credibility works: why-credibility.md
      - The methods: methods.md
      - Performance: performance.md
      - Coming from other tools: migrating.md
  - Reference:
      - Formulas: formulas.md
      - Families: families.md
      - Reports: reports.md
      - Command line: cli.md
      - Spec files: specs.md
      - Other ways: alternatives.md
      - Limits: limits.md
      - Glossary: glossary.md
      - Functions:
          - Data: reference/data.md
          - Rate level: reference/ratemaking.md
          - Fitting: reference/fitting.md
          - Inference and plots: reference/inference.md
          - Tariffs: reference/tariffs.md
          - Assessment: reference/assessment.md
          - Workbench: reference/workbench.md
          - Credibility: reference/credibility.md
          - Families and errors: reference/families.md
  - Project:
      - Changelog: changelog.md
      - Contributing: contributing.md
      - Internals: internals.md
