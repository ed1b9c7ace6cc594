-- What format 5 adds to format 4, besides shorter reports and counts: a replica reads only what has changed in the roster.

-- The generation in which a terminal was last enrolled, moved or retired.
ALTER TABLE terminals ADD COLUMN changed BIGINT NOT NULL DEFAULT 0;
CREATE INDEX terminals_by_change ON terminals (changed);

-- The last generation in which terminals may have gone without a trace, by an erasure or a restore.
INSERT INTO meta VALUES ('roster_reset', 0);
