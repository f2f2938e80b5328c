-- Why did flights leave New York earlier in the second half of 2013?
SELECT segment, round(control_value, 1) AS before, round(test_value, 1) AS after, round(test_weight, 2) AS flights, round(share, 2) AS share
FROM explain_change('docs/examples/flights.parquet', [carrier, origin, dest, hour, distance],
  metric => avg(dep_delay), is_test => month > 6)
ORDER BY rank;
