#!/bin/sh
# alert.sh FILE DAY [json]
# Adds one day of FILE's flights to the folder `cells`, and prints what is new and what has ended.
set -eu
case ${2-} in
  [0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]) ;;
  *) echo "usage: alert.sh FILE YYYY-MM-DD [json]" >&2; exit 2 ;;
esac
file=$(printf %s "$1" | sed "s/'/''/g")
day=$2

# Stores the rows that meet a condition under a name. A second run replaces the file, so no day counts twice.
store() {
  mra --quiet --timeout 30m --param "day=$day" --command "
    COPY (SELECT * FROM cells((SELECT * FROM '$file' WHERE $1), [date, carrier, origin, dest],
                              {flown: count(*) FILTER (WHERE NOT cancelled)}))
    TO 'cells/$2.parquet'" >/dev/null
}
ls cells/before-*.parquet >/dev/null 2>&1 || store 'date < CAST($day AS DATE)' "before-$day"
first=$(basename cells/before-*.parquet .parquet | cut -d - -f 2-)
# The days before the first run are all in its one file.
if expr "$day" '>=' "$first" >/dev/null; then
  # A day on which the job did not run would read as an outage, so it is run first.
  before=$(mra --quiet --param "day=$day" --format csv --command 'SELECT CAST($day AS DATE) - INTERVAL 1 DAY' | tail -n 1)
  [ "$day" = "$first" ] || [ -e "cells/$before.parquet" ] || sh "$0" "$1" "$before" "${3-}"
  store 'date = CAST($day AS DATE)' "$day"
fi

format=$([ "${3-}" = json ] && echo nd-json || echo tsv)
rows=$(mra --quiet --timeout 10m --param "day=$day" --format "$format" --file "$(dirname "$0")/alert.sql")
if [ "$format" = tsv ]; then
  rows=$(printf '%s\n' "$rows" | tail -n +2 | cut -f 1)
fi
[ -z "$rows" ] || printf '%s\n' "$rows"
