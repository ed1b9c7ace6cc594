-- What format 4 adds to format 3, besides sums: tags. `history` is the dated values, as JSON.
CREATE TABLE tags (key TEXT, terminal BIGINT, history TEXT NOT NULL, PRIMARY KEY (key, terminal));
CREATE INDEX tags_by_terminal ON tags (terminal);
