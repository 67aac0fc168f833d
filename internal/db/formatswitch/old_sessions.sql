-- Whether a release of format 1 is connected: for this region, and as a peer's reader.
-- It is known by the names that it gives its sessions, unless the address gives ours the same.
SELECT coalesce(bool_or(application_name = 'idemesh'), false),
       coalesce(bool_or(starts_with(application_name, 'idemesh reader ')), false)
FROM pg_stat_activity
WHERE datname = current_database() AND application_name <> current_setting('application_name')
