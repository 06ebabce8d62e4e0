name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: bash .ci/run
      - uses: actions/upload-artifact@v4
        with:
          name: kernel-timings
          path: .benchmarks/kernels.json
          include-hidden-files: true
      - uses: actions/upload-artifact@v4
        with:
          name: manual
          path: build/site

  compare-with-base:
    if: github.event_name == 'pull_request'
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # A shared runner's times are reported, not gated. The job above gates on passes.
      - name: Compare
        continue-on-error: true
        env:
          BASE: ${{ github.event.pull_request.base.sha }}
        run: make bench-compare BASE="$BASE"
      - name: Summarise
        env:
          BASE: ${{ github.event.pull_request.base.sha }}
        run: .venv/bin/asv compare --factor 1.3 --only-changed "$BASE" HEAD >>"$GITHUB_STEP_SUMMARY"
