-- Why did flights leave New York earlier in the second half of 2013?
-- sides: January to June, July to December
-- formats: {avg(dep_delay): ".1f min"}
SELECT * FROM explain_change('docs/examples/flights.parquet', [carrier, origin, dest, hour, distance],
  metric => avg(dep_delay), is_test => month > 6);

-- Which regions did most unlike the whole, from May to June?
CREATE VIEW spring AS SELECT * FROM 'docs/examples/flights.parquet' WHERE month IN (5, 6);
SELECT _region, control_value, test_value, surprise
FROM crawl(spring, cube(carrier, origin, dest, hour, max_degree => 3), [mix_rate(avg(dep_delay), month = 6)])
ORDER BY abs(surprise) DESC, _region LIMIT 10;

-- When did the large carriers change their schedules?
SELECT * FROM crawl('docs/examples/flights.parquet', [[carrier]], [change_points(date, n)], [n >= 30000], aggregations => {n: count(*)})
ORDER BY carrier, date;

-- On which days did an airport have unusually few or many flights?
SELECT * FROM crawl((SELECT * FROM 'docs/examples/flights.parquet' WHERE month >= 11), [[origin]],
  [anomalies(date, flights)], aggregations => {flights: count(*)}) ORDER BY origin, date;

-- How many flights will the first three weeks of November have?
SELECT * FROM crawl((SELECT * FROM 'docs/examples/flights.parquet' WHERE month BETWEEN 8 AND 10), [[origin]],
  [forecast(date, flights, horizon => 21, history => true)], aggregations => {flights: count(*)}) ORDER BY origin, date;

-- Are the large carriers later on Fridays?
SELECT carrier, difference, lower, upper, p_value
FROM crawl('docs/examples/flights.parquet', [[carrier]], [ab_test(avg(dep_delay), weekday = 'Friday')],
  aggregations => {n: count(*)}, predicates => [n >= 3000])
ORDER BY difference DESC;
