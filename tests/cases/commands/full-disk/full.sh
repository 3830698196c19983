# Runs wasmboot where no file can grow beyond so many blocks, which fails a write as a full disk does.
blocks=$1
shift
set -o pipefail
(trap '' XFSZ && ulimit -f "$blocks" && exec wasmboot "$@") 2>&1 | cat
