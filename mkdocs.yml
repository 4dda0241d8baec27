site_name: cv2x-env
site_description: Multi-agent RL environments and a benchmark for cellular V2X
site_dir: build/site
use_directory_urls: false # so that the site also opens from disk
exclude_docs: tools/
not_in_nav: |
  examples/
  LICENSE.md
  CITATION.cff.md
hooks: [docs/tools/hooks.py]
validation: { omitted_files: warn, unrecognized_links: warn, anchors: warn }

theme:
  name: material
  font: false # no page loads anything from another host
  features: [navigation.sections, navigation.footer, content.code.copy]
extra: { polyfills: [iframe-worker.js] } # or the offline plugin would fetch one
extra_css: [site.css]
markdown_extensions: [tables, pymdownx.superfences, { toc: { permalink: true, toc_depth: 3 } }]
plugins:
  - search: # so that a word is found inside code too, such as setting="word"
      separator: '[\s\-,:;=()\[\]"/]+|\.(?!\d)|&quot;'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [., build/packages] # see docs/tools/hooks.py
          options:
            allow_inspection: false
            filters: # the second: methods that only the framework calls
              - "!^_"
              - "!^(around|copy_layers|as_layer|reset_layer|step_layer|needed_sinr_db|copy_onto|relabelled|count_actions|less_is_better|metric_range|step_checked|checked.*|require_reset|check_memory)$"
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            docstring_options: { warn_missing_types: false }

nav:
  - Start:
      - What it is: index.md
      - Tutorial: tutorial.md
      - Quick-start notebook: examples/quickstart.ipynb.md
      - install.md
      - porting.md
      - glossary.md
  - Train:
      - environment.md
      - interfaces.md
      - libraries.md
      - reference.md
      - learners.md
      - mixed.md
  - Benchmark:
      - benchmark.md
      - experiments.md
      - results.md
      - leaderboard/leaderboard.md
      - scorers.md
      - shared-ppo.md
  - Extend:
      - federated.md
      - communicating.md
      - objectives.md
      - extending.md
      - traces.md
      - CONTRIBUTING.md
  - Worlds:
      - crossroad.md
      - model.md
      - manhattan.md
      - platoon.md
      - radio.md
      - sidelink.md
      - nr.md
  - Findings:
      - Learners: findings/learners.md
      - The grid: findings/grid.md
      - The platoons: findings/platoon.md
      - The sidelinks: findings/sidelinks.md
      - Other vehicles and roads: findings/mixed.md
      - Federated schemes: findings/federated.md
      - Pretrained policies: findings/pretrained.md
      - findings/paper.md
      - Each claim, measured: paper/claims.md
      - The claims, per resource: paper/per-resource.md
      - findings/leaderboard.md
  - Reference:
      - api.md
      - scenario.md
      - settings/crossroad.md
      - settings/manhattan.md
      - settings/platoon.md
      - settings/sidelink.md
      - settings/nr.md
      - settings/learners.md
      - speed.md
      - architecture.md
      - changelog.md
