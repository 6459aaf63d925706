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
    strategy:
      fail-fast: false
      matrix:
        command: [.ci/run, make test-checked, make test-serial, make test-sets, make doc]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: ${{ matrix.command }}

  platforms:
    runs-on: ubuntu-latest
    container: debian:bookworm
    strategy:
      fail-fast: false
      matrix:
        target: [test-clang, test-lowest, test-aarch64, check-windows, check-config]
    steps:
      - uses: actions/checkout@v4
      - run: apt-get update && xargs apt-get install --yes --no-install-recommends < tools/debian_packages.txt
      - run: make ${{ matrix.target }}
