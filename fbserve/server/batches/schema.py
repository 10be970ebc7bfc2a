"""The tables of the batch store. A new store is made by the same steps that bring an old one up to date."""

_FORMAT_1 = """
-- A file that is still being uploaded has no purpose yet, and one that was deleted has expired.
CREATE TABLE files (
    id TEXT PRIMARY KEY, owner TEXT NOT NULL, bytes INTEGER NOT NULL, filename TEXT, purpose TEXT,
    created_at INTEGER, expires_at INTEGER
);
CREATE INDEX files_by_owner ON files (owner, id);
CREATE INDEX files_by_expiry ON files (expires_at);
-- `bytes` are those of its lines, which are dropped once it has ended. `metadata` and `errors` are JSON.
CREATE TABLE batches (
    id TEXT PRIMARY KEY, owner TEXT NOT NULL, bytes INTEGER NOT NULL, status TEXT NOT NULL,
    endpoint TEXT NOT NULL, input_file_id TEXT NOT NULL, output_file_id TEXT, error_file_id TEXT,
    output_seconds INTEGER, model TEXT, metadata TEXT, errors TEXT,
    created_at INTEGER NOT NULL, expires_at INTEGER NOT NULL, in_progress_at INTEGER, finalizing_at INTEGER,
    cancelling_at INTEGER, ended_at INTEGER,
    total INTEGER DEFAULT 0, completed INTEGER DEFAULT 0, failed INTEGER DEFAULT 0,
    input_tokens INTEGER DEFAULT 0, cached_tokens INTEGER DEFAULT 0, output_tokens INTEGER DEFAULT 0,
    reasoning_tokens INTEGER DEFAULT 0
);
CREATE INDEX batches_by_owner ON batches (owner, id);
CREATE INDEX batches_by_end ON batches (ended_at);
-- `data` is the request's body, until its line of the output or error file takes that place.
CREATE TABLE lines (
    batch TEXT NOT NULL, number INTEGER NOT NULL, custom_id TEXT NOT NULL, sort_key BLOB NOT NULL,
    state INTEGER NOT NULL DEFAULT 0, losses INTEGER NOT NULL DEFAULT 0, data BLOB NOT NULL,
    PRIMARY KEY (batch, number), UNIQUE (batch, custom_id)
);
CREATE INDEX lines_in_order ON lines (batch, state, sort_key, number);
"""

_FORMAT_2 = """
-- What the server must serve for the batch to run: see `Serving`. `names` is JSON.
ALTER TABLE batches ADD COLUMN weights TEXT;
ALTER TABLE batches ADD COLUMN names TEXT NOT NULL DEFAULT '[]';
ALTER TABLE batches ADD COLUMN of_tenant INTEGER NOT NULL DEFAULT 0;
UPDATE batches SET names = json_array(model) WHERE model NOT NULL;
-- How much of its two files a batch that is ending has written.
ALTER TABLE batches ADD COLUMN output_bytes INTEGER NOT NULL DEFAULT 0;
ALTER TABLE batches ADD COLUMN error_bytes INTEGER NOT NULL DEFAULT 0;
"""

STEPS = (_FORMAT_1, _FORMAT_2)
FORMAT = len(STEPS)
