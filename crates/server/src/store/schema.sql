-- The edge's database, for SQLite and PostgreSQL alike. The other `.sql` files complete format 5.
-- Times are seconds since 1970.

-- `format`, and `generation`, which rises with every change to `documents` or the roster.
CREATE TABLE meta (key TEXT PRIMARY KEY, value BIGINT NOT NULL);
INSERT INTO meta VALUES ('format', 5), ('generation', 0);

-- What the operator and the feedback loop have decided, as JSON: tasks, releases, groups and so on.
CREATE TABLE documents (kind TEXT, key TEXT, body TEXT NOT NULL, PRIMARY KEY (kind, key));
-- Components and reference data, by SHA-256.
CREATE TABLE blobs (digest TEXT PRIMARY KEY, bytes BYTEA NOT NULL);
CREATE TABLE events (id SERIAL_KEY, time BIGINT NOT NULL, grp TEXT NOT NULL, kind TEXT NOT NULL, message TEXT NOT NULL);

CREATE TABLE terminals (
    id BIGINT PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    grp TEXT NOT NULL,
    label TEXT NOT NULL,
    retired BIGINT NOT NULL,
    status TEXT NOT NULL,
    status_time BIGINT NOT NULL
);
-- `stored` lists the ranges of sequence numbers that were ever stored, so a report with any other
-- number is known to be new.
CREATE TABLE progress (
    terminal BIGINT PRIMARY KEY,
    stored BYTEA NOT NULL,
    reports BIGINT NOT NULL,
    steps BIGINT NOT NULL,
    last_step BIGINT NOT NULL,
    last_time BIGINT NOT NULL
);
-- `report` is the bytes that the terminal sent, less their seal and what other columns hold; see `reports.rs`.
CREATE TABLE reports (id SERIAL_KEY, terminal BIGINT NOT NULL, seq BIGINT NOT NULL, received BIGINT NOT NULL, report BYTEA NOT NULL);

-- How many reports of a task had each step of ε.
CREATE TABLE usage (task BIGINT, step BIGINT, reports BIGINT NOT NULL, PRIMARY KEY (task, step));
