-- Waits for the last writer's commit, if one is under way. The table's row is locked so that it is read after that too.
WITH last AS (SELECT writer, seq FROM idemesh.capture FOR UPDATE),
ended AS (INSERT INTO idemesh.epochs SELECT * FROM last),
taken AS (UPDATE idemesh.capture c SET writer = DEFAULT, started = DEFAULT FROM last RETURNING c.*)
SELECT c.writer, c.source, c.shift, c.place, c.passed, c.clock, c.part, c.seq, c.forgotten,
       t.id, t.shape, t.gap, t.gap_from, t.gap_until, t.gap_place, t.scan, t.scan_after
FROM taken c, idemesh.tables t WHERE t.name = $1 FOR UPDATE OF t
