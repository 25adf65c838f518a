# For a tag such as v0.4.0, this builds every package and attaches them to a draft release, with checksums.
# Started by hand, it only builds them. It publishes to no registry.
name: release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

env:
  RUSTUP_TOOLCHAIN: "1.95"

jobs:
  archives:
    strategy:
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, macos-15-intel]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      # On Linux this builds in a container with glibc 2.28, so that the program runs on older systems too.
      - uses: PyO3/maturin-action@v1
        with:
          maturin-version: v1.16.0
          rust-toolchain: ${{ env.RUSTUP_TOOLCHAIN }}
          manylinux: "2_28"
          args: --release --out wheel
      - name: Make the npm packages and the tarball
        run: |
          # The container leaves its folder to root.
          sudo rm -rf target
          packaging/archives wheel/*.whl
      - name: Try the program
        run: target/archives/baygate demo >/dev/null
      - name: Keep only one of the four launchers
        if: matrix.runner != 'ubuntu-24.04'
        run: rm target/packages/baygate-[0-9]*.tgz
      - uses: actions/upload-artifact@v4
        with:
          name: archives-${{ matrix.runner }}
          path: target/packages/baygate*
          if-no-files-found: error

  # The package needs at least the glibc that it was built with, so this is the oldest runner.
  debian:
    strategy:
      matrix:
        runner: [ubuntu-22.04, ubuntu-22.04-arm]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal
      - run: packaging/deb
      - uses: actions/upload-artifact@v4
        with:
          name: debian-${{ matrix.runner }}
          path: target/baygate_*.deb
          if-no-files-found: error

  image:
    strategy:
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - name: Build the image, and save it as a file
        shell: bash
        run: |
          docker build -f packaging/Dockerfile -t baygate .
          version=$(docker run --rm baygate --version | cut -d' ' -f2)
          docker tag baygate "baygate:$version"
          docker save "baygate:$version" | gzip >"baygate-$version-image-$(uname -m).tar.gz"
      - uses: actions/upload-artifact@v4
        with:
          name: image-${{ matrix.runner }}
          path: baygate-*-image-*.tar.gz
          if-no-files-found: error

  release:
    if: github.ref_type == 'tag'
    needs: [archives, debian, image]
    runs-on: ubuntu-24.04
    timeout-minutes: 10
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v5
        with:
          merge-multiple: true
      - name: Check that the tag is the program's version
        run: test -f "baygate-${GITHUB_REF_NAME#v}.tgz"
      - run: sha256sum baygate* >SHA256SUMS
      - env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: gh release create "$GITHUB_REF_NAME" --draft --verify-tag --generate-notes baygate* SHA256SUMS
