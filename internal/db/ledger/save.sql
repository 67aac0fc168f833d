INSERT INTO idemesh.ledger (table_id, key_hash, key, seq, waits, due, forget, expiry, stuck_since, refusal, row_id, next_row_id, entry)
SELECT table_id, hash, key, seq, nullif(waits, ''), CASE WHEN waits <> '' THEN due END, nullif(forget, 0), nullif(expiry, 0),
       nullif(stuck_since, 0), nullif(refusal, ''), nullif(row_id, 0), nullif(next_row_id, 0), entry
FROM unnest(@tables::smallint[], @hashes::uuid[], @keys::bytea[], @seqs::bigint[], @waits::text[], @dues::bigint[], @forgets::bigint[], @expiries::bigint[],
            @stuck_since::bigint[], @refusals::text[], @row_ids::bigint[], @next_row_ids::bigint[], @entries::bytea[])
     e (table_id, hash, key, seq, waits, due, forget, expiry, stuck_since, refusal, row_id, next_row_id, entry)
ON CONFLICT (table_id, key_hash) DO UPDATE SET (seq, waits, due, forget, expiry, stuck_since, refusal, row_id, next_row_id, entry)
    = (excluded.seq, excluded.waits, excluded.due, excluded.forget, excluded.expiry, excluded.stuck_since, excluded.refusal,
       excluded.row_id, excluded.next_row_id, excluded.entry)
