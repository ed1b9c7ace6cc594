-- What format 4 adds to format 3: secure sums. `stream` is an offer's index in the task, and 16 more for each
-- cohort before its own. `start` is a batch's first second.

-- `phase` is 0 for open, 1 for closing, 2 for closed and 3 for lost. `due` is when the clock closes it; 0 once it
-- is asked for, and -1 until then. `body` is the edge's share, and then the noisy sum.
CREATE TABLE batches (
    task BIGINT, stream BIGINT, start BIGINT, phase BIGINT NOT NULL, due BIGINT NOT NULL,
    waiting BIGINT NOT NULL, reports BIGINT NOT NULL, rejected BIGINT NOT NULL, late BIGINT NOT NULL,
    serial BIGINT NOT NULL, body BYTEA NOT NULL, PRIMARY KEY (task, stream, start)
);
CREATE INDEX batches_unfinished ON batches (task, stream, start) WHERE phase < 2;
CREATE INDEX batches_by_serial ON batches (serial) WHERE serial > 0;

-- The DAP reports that the helper has not checked yet.
CREATE TABLE shares (id SERIAL_KEY, task BIGINT NOT NULL, stream BIGINT NOT NULL, start BIGINT NOT NULL, report BYTEA NOT NULL);
CREATE INDEX shares_by_batch ON shares (task, stream, start, id);

-- Who has a report in a batch that is open: a terminal's key, or below 0, a hash of an upload's id.
CREATE TABLE senders (task BIGINT, stream BIGINT, start BIGINT, sender BIGINT, PRIMARY KEY (task, stream, start, sender)) NO_ROWID;

-- The `serial` of the last batch that got its sum.
INSERT INTO meta VALUES ('sums', 0);
