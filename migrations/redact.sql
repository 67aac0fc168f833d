-- Each write that changes nothing still passes through the trigger, which redacts it.
UPDATE idemesh.conflicts c SET loser = c.loser FROM idemesh.tables t
WHERE t.label = idemesh.label_of(c.key_parts) AND (idemesh.redact(c.loser -> 'row', t.mapping -> 'redact') <> c.loser -> 'row'
   OR idemesh.redact(c.winner -> 'row', t.mapping -> 'redact') <> c.winner -> 'row');
UPDATE idemesh.compensations c SET loser = c.loser FROM idemesh.tables t
WHERE t.label = idemesh.label_of(c.key_parts) AND (idemesh.redact(c.loser -> 'row', t.mapping -> 'redact') <> c.loser -> 'row'
   OR idemesh.redact(c.winner -> 'row', t.mapping -> 'redact') <> c.winner -> 'row');
UPDATE idemesh.evidence e SET "row" = e."row" FROM idemesh.tables t
WHERE t.label = e.label AND idemesh.redact(e."row", t.mapping -> 'redact') <> e."row";
