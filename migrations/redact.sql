-- Each write that changes nothing still passes through the trigger, which redacts it.
UPDATE idemesh.conflicts c SET loser = c.loser FROM idemesh.region r
WHERE idemesh.redact(c.loser -> 'row', r.mapping -> 'redact') <> c.loser -> 'row'
   OR idemesh.redact(c.winner -> 'row', r.mapping -> 'redact') <> c.winner -> 'row';
UPDATE idemesh.compensations c SET loser = c.loser FROM idemesh.region r
WHERE idemesh.redact(c.loser -> 'row', r.mapping -> 'redact') <> c.loser -> 'row'
   OR idemesh.redact(c.winner -> 'row', r.mapping -> 'redact') <> c.winner -> 'row';
UPDATE idemesh.evidence e SET "row" = e."row" FROM idemesh.region r
WHERE idemesh.redact(e."row", r.mapping -> 'redact') <> e."row";
