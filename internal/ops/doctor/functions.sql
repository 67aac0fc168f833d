-- The server's functions that an agent calls, of those that a provider may refuse.
-- Postgres checks the right to call those in the subquery, although it has no row.
SELECT pg_current_wal_lsn(), pg_current_wal_insert_lsn(), pg_walfile_name(pg_current_wal_lsn()), pg_control_system(),
       pg_current_xact_id(), pg_snapshot_xmin(pg_current_snapshot()), pg_snapshot_xmax(pg_current_snapshot()),
       ARRAY(SELECT pg_snapshot_xip(pg_current_snapshot())), pg_identify_object('pg_class'::regclass, 'pg_class'::regclass, 0),
       (SELECT ROW(pg_create_logical_replication_slot(slot_name, plugin), pg_drop_replication_slot(slot_name)::text, pg_terminate_backend(active_pid, 1),
                   pg_try_advisory_lock(active_pid), pg_advisory_xact_lock(active_pid)::text, pg_advisory_xact_lock_shared(active_pid)::text,
                   pg_notify(slot_name, '')::text)
        FROM pg_replication_slots WHERE slot_name = '')
