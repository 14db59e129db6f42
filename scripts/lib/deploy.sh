# shellcheck shell=bash
# shellcheck disable=SC2154 # $rowback and $mysqld come from install.sh
# A throwaway deployment on loopback, which goes when the script ends. Source it after install.sh.

# In memory, if /dev/shm has 4 GiB free. A container's is often too small for one database.
free_kib=$(df -Pk /dev/shm 2>/dev/null | awk 'NR == 2 { print $4 }') || true
work=$(mktemp -d "$( ((${free_kib:-0} >= 4 << 20)) && echo /dev/shm || echo /tmp)/rowback.XXXXXX")
app_password=app-$RANDOM$RANDOM

clean_up() {
  local status=$? running log
  trap '' INT TERM HUP
  running=$(jobs -p)
  # shellcheck disable=SC2086 # a list of process ids
  { [[ -z $running ]] || kill -9 $running || true; wait; } 2>/dev/null
  if ((status > 0 && status < 128)); then
    for log in "$work"/*.log; do
      [[ ! -s $log ]] || { echo "---- ${log##*/} ----" && tail -n 15 "$log"; } >&2
    done
  fi
  rm -rf "$work"
}
trap clean_up EXIT
trap 'exit 129' HUP
trap 'exit 130' INT
trap 'exit 143' TERM

# A setting meant for a real deployment must not reach this one.
for variable in "${!ROWBACK_@}"; do export -n "${variable?}"; done
unset MYSQL_HOST MYSQL_PWD MYSQL_TCP_PORT

# eventually COMMAND...: succeeds as soon as COMMAND does, and fails after about a minute.
eventually() {
  local deadline=$((SECONDS + 60))
  until "$@"; do
    ((SECONDS < deadline)) || return 1
    sleep 0.1
  done
}

ready_or_gone() {
  ! kill -0 "$1" 2>/dev/null || "$2" >/dev/null 2>&1
}

# Sets $port to one that looks free, below the ports that outgoing connections take.
pick_port() {
  port=$((10000 + RANDOM % 5000))
  if grep -qs "$(printf ':%04X ' "$port")" /proc/net/tcp /proc/net/tcp6; then pick_port; fi
}

# serve NAME READY COMMAND...: starts COMMAND with a free port in place of "{port}", waits until the command READY
# succeeds, and sets $port. A process that exits is taken to have lost its port, and gets another.
serve() {
  local name=$1 ready=$2 pid attempts=0
  shift 2
  while ((attempts < 5)); do
    pick_port
    "${@//\{port\}/$port}" </dev/null >"$work/$name.log" 2>&1 &
    pid=$!
    eventually ready_or_gone "$pid" "$ready" || break
    if kill -0 "$pid" 2>/dev/null; then return 0; fi
    attempts=$((attempts + 1))
  done
  die "$name did not start"
}

# The mariadb shell, as the administrator of the bare database.
admin() {
  mariadb --no-defaults --socket="$work/db.sock" --user=root --default-character-set=utf8mb4 "$@"
}

# app PORT ARGUMENTS...: the mariadb shell, as the application. Without --comments it would strip tags.
app() {
  MYSQL_PWD=$app_password mariadb --no-defaults --comments --host=127.0.0.1 --port="$1" --user=app \
    --default-character-set=utf8mb4 --skip-ssl "${@:2}"
}

database_is_ready() {
  admin --execute='SELECT 1'
}

# start_database mariadb|mysql: sets $database_port, and creates the application's account.
start_database() {
  local command flags=(--no-defaults --datadir="$work/data" --tmpdir="$work" --innodb-log-file-size=32M)
  [[ $EUID != 0 ]] || flags+=(--user=root)
  if [[ $1 == mysql ]]; then
    "$mysqld" "${flags[@]}" --initialize-insecure >"$work/database.log" 2>&1
    command=("$mysqld" "${flags[@]}" --mysqlx=0)
  else
    mariadb-install-db "${flags[@]}" --auth-root-authentication-method=normal --skip-test-db >"$work/database.log" 2>&1
    command=(mariadbd "${flags[@]}")
  fi
  serve database database_is_ready "${command[@]}" --bind-address=127.0.0.1 --port='{port}' \
    --socket="$work/db.sock" --character-set-server=utf8mb4
  database_port=$port
  admin --execute="CREATE USER app IDENTIFIED BY '$app_password'"
}

backend_url() {
  echo "mysql://root@127.0.0.1:$database_port/$1"
}

coordinator_is_ready() {
  "$rowback" locks list --coordinator "http://127.0.0.1:$port"
}

# Sets $coordinator to its URL.
start_coordinator() {
  serve coordinator coordinator_is_ready "$rowback" coordinator --listen '127.0.0.1:{port}' --data-dir "$work/coordinator"
  coordinator=http://127.0.0.1:$port
}

proxy_is_ready() {
  app "$port" --execute="SELECT global_status('none')"
}

# start_proxy SCHEMA: creates and initialises the schema, starts its proxy, and sets $port.
start_proxy() {
  admin --execute="CREATE DATABASE $1; GRANT ALL ON $1.* TO app"
  "$rowback" init --backend "$(backend_url "$1")" >"$work/init.log" 2>&1
  serve "proxy-$1" proxy_is_ready "$rowback" proxy --listen '127.0.0.1:{port}' --backend "$(backend_url "$1")" \
    --coordinator "$coordinator"
}

# nothing_is_left SCHEMA...: succeeds if the schemas hold no undo row and the coordinator no global lock.
nothing_is_left() {
  local schema
  for schema; do
    [[ $(admin --skip-column-names --execute="SELECT COUNT(*) FROM $schema.undo_log") == 0 ]] || return 1
  done
  [[ $("$rowback" locks list --json --coordinator "$coordinator" | tr -d ' \n') == *'"locks":[]'* ]]
}
