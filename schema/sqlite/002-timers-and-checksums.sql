-- When a queue must next be looked at, for any chore.
ALTER TABLE agenda RENAME TO timers;

-- How many messages the sweeper has deleted from the lane.
ALTER TABLE lanes ADD COLUMN expired INTEGER NOT NULL DEFAULT 0;
-- Always `total - expired`, which nothing else could be checked against. Null until either changes after version 1.
ALTER TABLE lanes ADD COLUMN unexpired INTEGER;

-- A run is now kept in `packed`, which has checksums, and its messages need not be alike. `expires_at` is when the last
-- of them expires, and `first_expiry` the first. The columns from `ttl` to `body` are empty in such a row, and are read
-- only where `packed` is null.
ALTER TABLE runs ADD COLUMN first_expiry INTEGER;
ALTER TABLE runs ADD COLUMN bytes INTEGER;
ALTER TABLE runs ADD COLUMN packed BLOB;

-- The sizes of the messages, added up. A zone that version 1 left has null until it is first measured.
ALTER TABLE segments ADD COLUMN bytes INTEGER;

-- Null in a row that has not been written since version 1.
ALTER TABLE records ADD COLUMN checksum INTEGER;
ALTER TABLE ledger_pages ADD COLUMN checksum INTEGER;

-- The pieces of blobs. Their records are in the collection `blobs`.
CREATE TABLE chunks (
  content  TEXT    NOT NULL,
  number   INTEGER NOT NULL,
  checksum INTEGER NOT NULL,
  bytes    BLOB    NOT NULL,
  UNIQUE (content, number)
) STRICT;
