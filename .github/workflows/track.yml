# Needs the repository's Pages to be built from GitHub Actions.
name: Track

on:
  push:
    branches: [main]
  workflow_dispatch:

# One at a time. A run measures every commit that those before it left out.
concurrency: track

permissions:
  contents: read

jobs:
  measure:
    if: github.ref == 'refs/heads/main'
    runs-on: ubuntu-latest
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # Runners have several kinds of processor, and each kind gets its own series.
      - name: Measure
        run: |
          git config user.name "github-actions[bot]"
          git config user.email "github-actions[bot]@users.noreply.github.com"
          processor=$(sed -n 's/^model name\s*: //p;T;q' /proc/cpuinfo | tr -cs '[:alnum:]' -)
          make bench-track MACHINE="${processor}hosted"
      - if: ${{ !cancelled() }}
        uses: actions/upload-pages-artifact@v3
        with:
          path: .asv/html

  publish:
    needs: measure
    if: ${{ !cancelled() && needs.measure.result != 'skipped' }}
    runs-on: ubuntu-latest
    permissions:
      pages: write
      id-token: write
    environment:
      name: github-pages
      url: ${{ steps.pages.outputs.page_url }}
    steps:
      - id: pages
        uses: actions/deploy-pages@v4
