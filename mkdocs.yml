site_name: opmlive
strict: true
use_directory_urls: false  # so that the site opens from a folder, without a server
hooks: [scripts/manual_hooks.py]

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another host
extra_css: [site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # the anchors of a code host

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            filters: public
            heading_level: 3
            members_order: __all__
            merge_init_into_class: true
            separate_signature: true
            show_root_toc_entry: false
            show_source: false

nav:
  - index.md
  - Using it:
      - recording-day.md
      - dashboard.md
      - visit.md
      - client.md
      - python.md
      - recordings.md
      - learning.md
      - artefacts.md
      - bands.md
      - decoding.md
      - advice.md
      - files.md
      - events.md
      - export.md
  - Setting it up:
      - geometry.md
      - sliding-sensors.md
      - head-coils.md
      - drivers.md
      - lsl-source.md
      - simulator.md
      - service.md
      - windows.md
      - network.md
      - upgrading.md
  - Reference:
      - glossary.md
      - session.md
      - command-line.md
      - reference.md
      - streams.md
      - control.md
  - Methods and figures:
      - methods/operators.md
      - methods/learning.md
      - methods/offline.md
      - methods/artefacts.md
      - methods/bands.md
      - methods/decoding.md
      - methods/advice.md
      - methods/papers.md
      - methods/coregistration.md
      - methods/head-position.md
      - benchmarks.md
  - Extending it:
      - writing-a-driver.md
      - architecture.md
      - contributing.md
