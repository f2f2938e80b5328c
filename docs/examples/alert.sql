-- What is new on $day, and what has ended, from the cells in the folder `cells`. `alert.sh` runs it.
CREATE TABLE today AS
SELECT * FROM incidents((SELECT * FROM 'cells/' WHERE date <= CAST($day AS DATE)), [carrier, origin, dest], date, flown);

CREATE TABLE yesterday AS
SELECT * FROM incidents((SELECT * FROM 'cells/' WHERE date < CAST($day AS DATE)), [carrier, origin, dest], date, flown);

WITH events AS (
  SELECT 'new' AS event, * FROM today WHERE detected_time = CAST($day AS DATE)
  UNION ALL
  SELECT 'ended', today.* FROM today JOIN yesterday USING (_region, first_time) WHERE yesterday.is_open AND NOT today.is_open
), told AS (
  SELECT concat(CASE event WHEN 'new' THEN 'New: ' ELSE 'Ended: ' END, CASE _degree WHEN 0 THEN 'all flights' ELSE _region END,
                ', ', round(observed)::BIGINT, ' flown where ', round(expected)::BIGINT, ' were expected, ',
                CASE event WHEN 'new' THEN concat('since ', first_time) ELSE concat('from ', first_time, ' to ', last_time) END, '.') AS sentence,
         event, _region AS region, first_time, last_time, round(impact) AS impact
  FROM events
  -- A day without any row is past the table's end, so no incident can show it.
  UNION ALL
  SELECT concat('Missing: there is no row for ', $day, '.'), 'missing', NULL, NULL, NULL, NULL
  FROM 'cells/' WHERE date = CAST($day AS DATE) HAVING count(*) = 0
)
SELECT * FROM told ORDER BY event DESC, abs(impact) DESC;
