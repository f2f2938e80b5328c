-- Which carriers, airports and hours moved the mean departure delay from May to June?
SELECT _region, control_value, test_value, contribution_share
FROM crawl((SELECT * FROM 'docs/examples/flights.parquet' WHERE month IN (5, 6)),
  aggregations          => {n: count(*), delay: avg(dep_delay)},
  region_schemas        => cube(carrier, origin, dest, hour, max_degree => 3),
  slice_transformations => [contribution(metric => delay, is_test => month = 6)],
  predicates            => [n >= 200])
ORDER BY abs(contribution) DESC, _region LIMIT 10;

-- On which days did an airport have unusually few or many flights?
SELECT * FROM crawl((SELECT * FROM 'docs/examples/flights.parquet' WHERE month >= 11), [[origin]],
  [anomalies(date, flights)], aggregations => {flights: count(*)}) ORDER BY origin, date;

-- How many flights will the first three weeks of November have?
SELECT * FROM crawl((SELECT * FROM 'docs/examples/flights.parquet' WHERE month < 11), [[origin]],
  [forecast(date, count(*), horizon => 21)]) ORDER BY origin, date;

-- Are the large carriers later on Fridays?
SELECT carrier, difference, lower, upper, p_value
FROM crawl('docs/examples/flights.parquet', [[carrier]], [ab_test(avg(dep_delay), weekday = 'Friday')],
  aggregations => {n: count(*)}, predicates => [n >= 3000])
ORDER BY difference DESC;
