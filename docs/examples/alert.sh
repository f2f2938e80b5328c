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
[ -d cells ] || store 'date < CAST($day AS DATE)' history
store 'date = CAST($day AS DATE)' "$day"

format=$([ "${3-}" = json ] && echo nd-json || echo tsv)
rows=$(mra --quiet --timeout 10m --param "day=$day" --format "$format" --file "$(dirname "$0")/alert.sql")
if [ "$format" = tsv ]; then
  rows=$(printf '%s\n' "$rows" | tail -n +2 | cut -f 1)
fi
[ -z "$rows" ] || printf '%s\n' "$rows"
