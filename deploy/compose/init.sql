-- The application owns its database. The agent's role gets the rest from idemesh migrate.
CREATE ROLE app LOGIN PASSWORD 'app';
CREATE ROLE idemesh LOGIN REPLICATION PASSWORD 'idemesh';
CREATE DATABASE app OWNER app;
