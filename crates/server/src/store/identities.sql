-- What format 3 adds to format 2.

-- A terminal's keys, and which of the numbers that it holds are this database's, as JSON.
CREATE TABLE identities (terminal BIGINT PRIMARY KEY, body TEXT NOT NULL);
INSERT INTO identities SELECT id, '{}' FROM terminals;

-- The release that a terminal has last given up.
ALTER TABLE terminals ADD COLUMN failed BIGINT NOT NULL DEFAULT 0;
CREATE INDEX terminals_by_failure ON terminals (failed, grp) WHERE failed > 0;

-- The release of its last report. Its reports that have expired had sequence numbers below
-- `expired_below`, and times up to `expired_until`.
ALTER TABLE progress ADD COLUMN last_release BIGINT NOT NULL DEFAULT 0;
ALTER TABLE progress ADD COLUMN expired_below BIGINT NOT NULL DEFAULT 0;
ALTER TABLE progress ADD COLUMN expired_until BIGINT NOT NULL DEFAULT 0;

-- A report's own time, and its seal's mark. `task` is the task that it counts under, where that is not
-- the number in it; 0 for none.
ALTER TABLE reports ADD COLUMN taken BIGINT NOT NULL DEFAULT 0;
ALTER TABLE reports ADD COLUMN mark BIGINT NOT NULL DEFAULT 0;
ALTER TABLE reports ADD COLUMN task BIGINT;
-- Finds the original of what may be a copy. The time comes first, so that new rows go to the index's end.
CREATE INDEX reports_by_time ON reports (taken, terminal, seq);

-- The name of the API token whose request caused an event; empty for the edge's own doing.
ALTER TABLE events ADD COLUMN actor TEXT NOT NULL DEFAULT '';
CREATE INDEX events_by_kind ON events (kind, time);
