#!/bin/sh
# Run the container's command, with compiled forms kept in the mounted folder for the next run.
if [ -w /data ]; then
    export XDG_CACHE_HOME="${XDG_CACHE_HOME:-/data/.cache}"
else
    echo "Warning: user $(id -u) cannot write in /data. Pass --user \"\$(id -u):\$(id -g)\"." >&2
fi
exec "$@"
