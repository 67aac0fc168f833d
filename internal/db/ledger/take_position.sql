-- Waits for the last writer's commit, if one is under way.
WITH last AS (SELECT writer, seq FROM idemesh.capture FOR UPDATE),
ended AS (INSERT INTO idemesh.epochs SELECT * FROM last)
UPDATE idemesh.capture c SET writer = DEFAULT, started = DEFAULT FROM last
RETURNING c.writer, c.shift, c.place, c.passed, c.clock, c.part, c.seq
