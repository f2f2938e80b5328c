-- Which carriers, airports and hours moved the mean departure delay from May to June?
SELECT _region,
       round(control_value, 1)      AS may,
       round(test_value, 1)         AS june,
       round(contribution_share, 3) AS share
FROM crawl(
  (SELECT * FROM 'docs/examples/flights.parquet' WHERE month IN (5, 6)),
  aggregations          => {n: count(*), delay: avg(dep_delay)},
  region_schemas        => cube(carrier, origin, dest, hour, max_degree => 3),
  slice_transformations => [contribution(metric => delay, is_test => month = 6)],
  predicates            => [n >= 200])
ORDER BY abs(contribution) DESC, _region
LIMIT 10;
