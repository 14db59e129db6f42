# shellcheck shell=bash
# Installs what the scripts need. Source it from the repository's root.

PATH=$PATH:/usr/sbin:/usr/libexec:$HOME/.cargo/bin

die() {
  echo "${0##*/}: $*" >&2
  exit 1
}

as_root() {
  if [[ $EUID == 0 ]]; then "$@"; else sudo "$@"; fi
}

has() {
  command -v "$1" >/dev/null
}

missing_packages=()

# need PACKAGE CHECK...: marks a Debian package for install_needed, unless the command CHECK succeeds.
need() {
  "${@:2}" >/dev/null 2>&1 || missing_packages+=("$1")
}

install_needed() {
  ((${#missing_packages[@]})) || return 0
  has apt-get || die "install these (Debian's names), then run this again: ${missing_packages[*]}"
  [[ $EUID == 0 ]] || has sudo || die "run this as root, then try again: apt-get install ${missing_packages[*]}"
  echo "Installing ${missing_packages[*]}"
  as_root apt-get update -qq
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing_packages[@]}"
  missing_packages=()
}

need_compiler() {
  has cargo || die "cargo is missing; install Rust from https://rustup.rs"
  need build-essential has cc
}

# The "core" packages hold the programs without a system service.
need_mariadb() {
  need mariadb-server-core has mariadbd
  need mariadb-client-core has mariadb
}

# Sets $rowback to a debug build, or to $ROWBACK_BINARY if that is given.
build_rowback() {
  rowback=${ROWBACK_BINARY:-}
  [[ -z $rowback ]] || return 0
  cargo build --locked
  rowback=$(cd "${CARGO_TARGET_DIR:-target}" && pwd)/debug/rowback
}

maven() {
  mvn --batch-mode --quiet "$@"
}

mysql_is_available() {
  [[ -n ${ROWBACK_TEST_MYSQLD:-} ]] || has micromamba
}

# shellcheck disable=SC2034 # for the caller
how_to_get_mysql="install micromamba, or install MySQL 8.4 with its shell and set ROWBACK_TEST_MYSQLD to its mysqld"

# Sets $mysqld, and $mysql to its shell. Debian has no MySQL, so they come from conda-forge.
install_mysql() {
  mysqld=${ROWBACK_TEST_MYSQLD:-$PWD/.cache/mysql/bin/mysqld}
  # The server may be in sbin.
  mysql=${mysqld%/*}/../bin/mysql
  [[ -z ${ROWBACK_TEST_MYSQLD:-} ]] || return 0
  local version=8.4.2
  [[ $("$mysqld" --version 2>/dev/null) != *" $version "* || ! -x $mysql ]] || return 0
  mysql_is_available || die "$how_to_get_mysql"
  echo "Installing MySQL $version"
  rm -rf .cache/mysql
  micromamba create --quiet --yes --root-prefix "$PWD/.cache/mamba" --prefix "$PWD/.cache/mysql" \
    --override-channels --channel conda-forge "mysql-server=$version" "mysql-client=$version"
}

has_venv() {
  python3 -c 'import ensurepip'
}

has_pdo_mysql() {
  php -r 'exit(extension_loaded("pdo_mysql") ? 0 : 1);'
}

# refresh NAME FILE COMMAND...: runs COMMAND unless it has already succeeded for this content of FILE.
refresh() {
  local stamp=.cache/$1.installed
  cmp -s "$2" "$stamp" || { "${@:3}" && cp "$2" "$stamp"; }
}

python_packages() {
  python3 -m venv .cache/venv &&
    .cache/venv/bin/pip install --quiet --disable-pip-version-check -r integration/python/requirements.txt
}

# jars PROJECT DIRECTORY: fetches what a Maven project depends on.
jars() {
  rm -rf "$2"
  maven -f "$1/pom.xml" dependency:copy-dependencies -DoutputDirectory="$PWD/$2"
}

# node_packages FOLDER: installs what that folder of integration/ has in its lock file.
node_packages() {
  need nodejs has node
  need npm has npm
  install_needed
  mkdir -p .cache
  [[ -d integration/$1/node_modules ]] || rm -f ".cache/$1.installed"
  refresh "$1" "integration/$1/package-lock.json" npm ci --prefix "integration/$1" --no-audit --no-fund --loglevel=error
}

# The languages of integration/, their drivers and their linters.
install_drivers() {
  need ca-certificates test -d /etc/ssl/certs
  need python3-venv has_venv
  need default-jdk-headless has javac
  need maven has mvn
  need golang-go has go
  need nodejs has node
  need npm has npm
  need php-cli has php
  need php-mysql has_pdo_mysql
  install_needed
  mkdir -p .cache
  refresh python integration/python/requirements.txt python_packages
  refresh java integration/java/pom.xml jars integration/java .cache/jars
  node_packages node
}

# Sets $chromium to $ROWBACK_TEST_CHROMIUM, or else to the one on the PATH.
install_browser() {
  [[ -n ${ROWBACK_TEST_CHROMIUM:-} ]] || need chromium has chromium
  need fonts-liberation test -d /usr/share/fonts -o -d /Library/Fonts
  node_packages console
  # shellcheck disable=SC2034 # for the caller
  chromium=${ROWBACK_TEST_CHROMIUM:-$(command -v chromium)}
}

# Puts promtool on the PATH. In Debian 12 it comes with a server that would start as a service, so it is unpacked alone.
install_promtool() {
  PATH=$PATH:$PWD/.cache/promtool/usr/bin
  ! has promtool || return 0
  has apt-get || die "install promtool, which comes with Prometheus"
  apt-cache show prometheus >/dev/null 2>&1 || as_root apt-get update -qq
  local package=prometheus
  if apt-cache show promtool 2>/dev/null | grep '^Package' >/dev/null; then package=promtool; fi
  rm -rf .cache/promtool
  mkdir -p .cache/promtool
  (cd .cache/promtool && apt-get download -qq "$package" && dpkg-deb --fsys-tarfile ./*.deb | tar x ./usr/bin/promtool)
  rm .cache/promtool/*.deb
}

# Compiles the benchmark's Java into .cache/bench/classes.
install_load_generator() {
  need default-jdk-headless has javac
  need maven has mvn
  install_needed
  mkdir -p .cache/bench
  refresh load bench/java/pom.xml jars bench/java .cache/bench/jars
  # The manifests of some of Seata's jars name files that do not exist.
  javac -Xlint:all,-path -Werror -proc:none -cp '.cache/bench/jars/*' -d .cache/bench/classes bench/java/*.java
}
