-- Waits for the last writer's commit, if one is under way. The table's row is locked so that it is read after that too.
WITH taken AS (UPDATE idemesh.capture SET writer = DEFAULT RETURNING *)
SELECT c.writer, c.source, c.shift, c.place, c.passed, c.clock, c.part, c.seq,
       t.id, t.shape, t.gap, t.gap_from, t.gap_until, t.gap_place, t.scan, t.scan_after
FROM taken c, idemesh.tables t WHERE t.name = $1 FOR UPDATE OF t
