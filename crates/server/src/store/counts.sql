-- How often each terminal gave each output, by minute, hour and day. A row is a batch of such counts,
-- for the 512 terminals of one `shard`. Rows are only added, and 16 of one `level` merge into one of the next.
CREATE TABLE counts (
    task BIGINT NOT NULL, span BIGINT NOT NULL, start BIGINT NOT NULL, shard BIGINT NOT NULL, level BIGINT NOT NULL,
    cells BYTEA NOT NULL
);
CREATE INDEX counts_by_time ON counts (task, span, start, shard, level);
CREATE INDEX counts_by_shard ON counts (task, span, shard, start);

-- The id of the last report that is in `counts` and `usage`, and when the counts by the minute begin.
INSERT INTO meta VALUES ('counted', 0), ('minutes_from', 0);
