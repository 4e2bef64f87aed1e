name: CI
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  check:
    name: ${{ matrix.script }}, Python ${{ matrix.python }}
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.12", "3.13", "3.14"]
        script: [scripts/test]
        include:
          - { python: "3.11", script: scripts/test -m thorough }
          - { python: "3.11", script: scripts/test_wheel }
          - { python: "3.11", script: scripts/check_platforms }
          - { python: "3.11", script: scripts/check_tritons }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: ${{ matrix.script }}
