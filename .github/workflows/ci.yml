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
        with:
          fetch-depth: 0 # the gate builds an earlier commit
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: bash .ci/run
      - name: Show the workloads beside the base's
        run: sed 's/^/    /' .benchmarks/comparison.txt >>"$GITHUB_STEP_SUMMARY"
      - uses: actions/upload-artifact@v4
        with:
          name: workload-timings
          path: .benchmarks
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
      # asv's longer list is only reported. The job above has the gate.
      - name: Compare
        continue-on-error: true
        env:
          BASE: ${{ github.event.pull_request.base.sha }}
        run: make bench-compare BASE="$BASE"
      - name: Summarise
        env:
          BASE: ${{ github.event.pull_request.base.sha }}
        run: .venv/bin/asv compare --factor 1.3 --only-changed "$BASE" HEAD >>"$GITHUB_STEP_SUMMARY"
