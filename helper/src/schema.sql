-- The helper's database. Times are seconds since 1970.
PRAGMA user_version = 1;

-- `signed` is the offer as terminals see it, and `digest` its DAP task's id.
CREATE TABLE offers (id INTEGER PRIMARY KEY, digest BLOB NOT NULL UNIQUE, signed TEXT NOT NULL, expires INTEGER NOT NULL);

-- Every sum that was released, with the answer that a retry gets again. No two of an offer and a cohort
-- overlap. The edge says which `cohort` a report is in, and it is in only one.
CREATE TABLE sums (
    offer INTEGER, cohort INTEGER, start INTEGER, end INTEGER NOT NULL, reports INTEGER NOT NULL, checksum BLOB NOT NULL,
    released INTEGER NOT NULL, answer BLOB NOT NULL, PRIMARY KEY (offer, cohort, start)
);

-- The rest lasts as long as an offer's key, and is in no backup. So no key outlives the ids that it has opened.
CREATE TABLE keys (offer INTEGER PRIMARY KEY, hpke BLOB NOT NULL, verify BLOB NOT NULL, collector BLOB NOT NULL);

-- The reports that were added up. A report's time is bound into its ciphertext, so it cannot come again under another.
CREATE TABLE reports (offer INTEGER, start INTEGER, id BLOB, PRIMARY KEY (offer, start, id)) WITHOUT ROWID;

-- The helper's share of each batch that is still open.
CREATE TABLE batches (offer INTEGER, cohort INTEGER, start INTEGER, share BLOB NOT NULL, PRIMARY KEY (offer, cohort, start));

-- The answers to the latest aggregation jobs, for a leader that has lost one. `request` is a digest.
CREATE TABLE jobs (offer INTEGER NOT NULL, id BLOB NOT NULL, request BLOB NOT NULL, answer BLOB NOT NULL, UNIQUE (offer, id));
