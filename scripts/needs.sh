# Finding and installing what the tests, the checks and the benchmark need. To be sourced.

# need PROGRAM:PACKAGE ...  Installs the Debian packages of the programs that are missing.
need() {
    missing=
    for pair in "$@"; do
        command -v "${pair%%:*}" >/dev/null || missing="$missing ${pair#*:}"
    done
    [ -z "$missing" ] || install_packages "$missing"
}

install_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "Install what Debian calls$1, then run this again." >&2
        exit 1
    fi
    echo "Installing with apt-get:$1" >&2
    sudo=
    [ "$(id -u)" = 0 ] || sudo=sudo
    # The tests start nodes of their own, so the packages' services are not to start now.
    policy=/usr/sbin/policy-rc.d
    undo=:
    if [ ! -e $policy ]; then
        printf '#!/bin/sh\nexit 101\n' | $sudo install -m 755 /dev/stdin $policy
        undo="$sudo rm -f $policy"
    fi
    trap '$undo' EXIT
    trap 'exit 130' INT TERM
    $sudo apt-get -q update
    # shellcheck disable=SC2086
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get -qy --no-install-recommends install $1
    $undo
    trap - EXIT INT TERM
}

need_broker() {
    need cc:build-essential openssl:openssl
    [ -x /usr/lib/rabbitmq/bin/rabbitmq-server ] || need rabbitmq-server:rabbitmq-server
}

need_postgres() {
    [ -n "${POSTGRES_BIN:-}" ] || ls /usr/lib/postgresql/*/bin/initdb >/dev/null 2>&1 || install_packages " postgresql"
    need psql:postgresql-client setpriv:util-linux
}

need_php() {
    need php:php-cli
    php -r 'exit(stream_resolve_include_path("PhpAmqpLib/autoload.php") ? 0 : 1);' || install_packages " php-amqplib"
    [ -f /usr/share/php/Illuminate/autoload.php ] || install_packages " php-laravel-framework"
}

# need_node FOLDER  Installs that folder's packages into its node_modules.
need_node() {
    need node:nodejs npm:npm
    [ -n "$(find "$1/node_modules" -prune -newer "$1/package.json" 2>/dev/null)" ] && return
    echo "Installing with npm into $1/node_modules" >&2
    (cd "$1" && npm install --no-audit --no-fund --no-package-lock --ignore-scripts && touch node_modules)
}

# need_python PACKAGE==VERSION ...  Installs into target/venv.
need_python() {
    python3 -c 'import ensurepip' 2>/dev/null || install_packages " python3-venv"
    [ -x target/venv/bin/pip ] || python3 -m venv target/venv
    for package in "$@"; do
        target/venv/bin/pip freeze | grep -ix "$package" >/dev/null && continue
        echo "Installing with pip into target/venv: $package" >&2
        target/venv/bin/pip install --quiet "$package"
    done
}

# Builds the last release, unless RELEASED_BINARY names it already.
need_release() {
    [ -z "${RELEASED_BINARY:-}" ] || return 0
    mkdir -p target/released
    git archive a6614e5 | tar -x -C target/released
    cargo build --release --locked --manifest-path target/released/Cargo.toml
    export RELEASED_BINARY="$PWD/target/released/target/release/baygate"
}

# need_conda PACKAGE ...  Installs from conda-forge into a folder in target that has the first one's name.
need_conda() {
    prefix=$PWD/target/${1%%[<>=]*}
    [ ! -d "$prefix/conda-meta" ] || return 0
    command -v micromamba >/dev/null || { echo "Install micromamba, then run this again." >&2 && exit 1; }
    micromamba create -qy -p "$prefix" -c conda-forge "$@"
}

# Lets the tests use RabbitMQ 4 from now on.
use_broker_4() {
    need_conda 'rabbitmq-server>=4'
    export PATH="$prefix/bin:$PATH" RABBITMQ_BIN="$prefix/lib/rabbitmq/sbin"
}
