-- When a queue must next be looked at, for any chore. Each data centre has a list of its own, so that it needs no other.
-- A deletion that is undone costs one needless look.
-- These are not kept in `agenda`, where a server of version 1 would take them, do only push, and delete them.
CREATE TABLE IF NOT EXISTS timers (
  datacenter text,
  at double,
  application text,
  queue text,
  booked boolean,
  PRIMARY KEY ((datacenter, at), application, queue)
) WITH gc_grace_seconds = 10800;

CREATE TABLE IF NOT EXISTS timer_times (
  datacenter text,
  at double,
  booked boolean,
  PRIMARY KEY (datacenter, at)
) WITH gc_grace_seconds = 10800;

-- Every data centre that ever set a timer, since its timers may outlive it.
CREATE TABLE IF NOT EXISTS timer_lists (
  shard int,
  datacenter text,
  PRIMARY KEY (shard, datacenter)
);

-- `version` is an int. It stays at its greatest value, where a server of version 1 fails, and the count goes on here.
ALTER TABLE ledgers ADD IF NOT EXISTS overflow bigint;
ALTER TABLE segments ADD IF NOT EXISTS overflow bigint;

-- The size of `value`, so that a listing can bound what it fetches. It counts only if it has the timestamp of `revision`.
ALTER TABLE records ADD IF NOT EXISTS bytes int;

-- `bytes` is the size of a row's messages, so that they can be counted without their bodies. Version 1 wrote none.
-- The others are for kinds 4 and 5, the runs of the direct and deferred lanes. `removed` is a bitmap. `live`, `bytes`,
-- `first_expiry` and `expires_at` sum up the messages that it leaves. `split` numbers the commit that divided a run.
ALTER TABLE segments ADD IF NOT EXISTS (bytes int, run blob, removed blob, live int, first_expiry double, split int);

-- Whether runs may be written, since no server of version 1 is left.
ALTER TABLE schema_version ADD IF NOT EXISTS runs boolean;

-- True with a short TTL while a server runs, and false once it has stopped in good order.
ALTER TABLE publishers ADD IF NOT EXISTS running boolean;

-- Size-tiered compaction leaves a large file alone until there are three more like it, however dead its rows are.
-- And without `unchecked_tombstone_compaction`, a file of expired rows is passed over while others overlap it.
ALTER TABLE segments WITH compaction = {'class': 'LeveledCompactionStrategy', 'unchecked_tombstone_compaction': true};
ALTER TABLE directory WITH compaction = {'class': 'LeveledCompactionStrategy', 'unchecked_tombstone_compaction': true};
ALTER TABLE claims WITH compaction = {'class': 'SizeTieredCompactionStrategy', 'unchecked_tombstone_compaction': true};
ALTER TABLE receipts WITH compaction = {'class': 'SizeTieredCompactionStrategy', 'unchecked_tombstone_compaction': true};
ALTER TABLE deliveries WITH compaction = {'class': 'SizeTieredCompactionStrategy', 'unchecked_tombstone_compaction': true};

-- A blob's record, as JSON. Each has a partition to itself, so no read passes those that were deleted.
CREATE TABLE IF NOT EXISTS blobs (
  name text PRIMARY KEY,
  revision ascii,
  value text
) WITH compaction = {'class': 'LeveledCompactionStrategy', 'unchecked_tombstone_compaction': true};

-- The pieces of blobs, 4 MiB to a partition.
CREATE TABLE IF NOT EXISTS chunks (
  content ascii,
  part int,
  number int,
  checksum double,
  bytes blob,
  PRIMARY KEY ((content, part), number)
) WITH compaction = {'class': 'LeveledCompactionStrategy', 'unchecked_tombstone_compaction': true};
