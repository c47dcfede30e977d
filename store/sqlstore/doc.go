// Package sqlstore keeps revocations and sessions in SQLite, PostgreSQL or
// MariaDB. It works through database/sql, imports no driver, and asks the
// database which of the three it is.
//
//	db, err := sql.Open("pgx", "postgres://app@db1,db2/app?target_session_attrs=read-write&connect_timeout=2")
//	...
//	s, err := sqlstore.New(ctx, db, sqlstore.Config{})
//	...
//	defer s.Close()
//
// [Config] lists the settings. Raise [database/sql.DB.SetMaxIdleConns] to the
// number of calls that run at once, or connections are opened all the time.
//
// # Databases
//
// SQLite, with modernc.org/sqlite, needs only a path: sql.Open("sqlite", path).
// The file must be on a local disk, where several processes may share it. The
// Store puts the file in WAL mode, sets synchronous=FULL on each connection
// that it writes with, and waits for locks by itself.
//
// PostgreSQL, with github.com/jackc/pgx/v5/stdlib, is tested at version 15. With
// several hosts in the connection string, add target_session_attrs=read-write and
// connect_timeout=2: without the latter, pgx waits for a silent host for ever.
// The Store's own transactions turn synchronous_commit on if it is off. PgBouncer
// in transaction mode needs no setting, unless a wrapper hides pgx's connections;
// then add default_query_exec_mode=exec.
//
// MariaDB, with github.com/go-sql-driver/mysql, is tested at version 10.11. New
// refuses autocommit=0 and innodb_flush_log_at_trx_commit=0. With the latter at
// 2, a commit survives a crash of the server but not a loss of power. Every
// binlog_format works. [Primary] fails over between hosts. MySQL is refused, and
// Galera is untested.
//
// A read-only server may lag, so following, publishing and clean-up refuse one.
//
// # Schema
//
// New creates the tables if they are missing, and any number of nodes may do so
// at once. From then on, SELECT, INSERT, UPDATE and DELETE are all the rights
// that a node needs, unless it is to make them again. A schema of another version is refused. With the default
// prefix, and with times in Unix milliseconds, version 1 is:
//
//	reseal_state      one row
//	  id              1
//	  version         of the schema
//	  writes          updated first by each transaction that changes records
//	reseal_records    one row for each distinct record
//	  seq             primary key; rises in the order of commits
//	  token           random; tells a row from a lost one with the same seq
//	  written         when it was stored
//	  expires         indexed
//	  record          unique; as [revocation.Record.Append] writes it
//	reseal_sessions   one row for each [store.Row]
//	  id              primary key
//	  subject         indexed with expires; NULL if zero or ended
//	  revision        less 2^63, to fit a signed column
//	  last_use
//	  expires         indexed
//	  ended           0 or 1
//	  sealed
//
// # Revocations
//
// Publishers take turns on the row of reseal_state. So records commit in the
// order of seq, and a follower cannot pass one that is still to commit. If a
// node freezes in its turn, PostgreSQL and MariaDB end its transaction after 5
// seconds; with SQLite, writers wait until its process goes on or ends. An idle
// follower makes one small query per poll.
//
// A follower checks at each poll that the newest row it saw, and the newest that
// its Store published, are still there. After a restore, or a failover that lost
// rows, one of them is not. It then reports that with Failed, reads all records
// again, and republishes its replica's. A lost record thus returns as long as
// one running node has it. Rows deleted by hand from the middle of the table
// are not noticed.
// Lost sessions do not return: use synchronous replication to keep them.
//
// A record that is malformed, or from a later release, is skipped and the others
// are followed. The replica is then incomplete: until that row expires or is
// deleted, it is told Failed once a second, and not Synced.
//
// # Restores
//
// A row that a node writes in the middle of a restore can make that fail. So
// Publish and Save fail, and New does after 5 seconds, while:
//
//   - reseal_state has no row, or a table or one of its unique keys is missing;
//   - on PostgreSQL, pg_restore is connected, and the table is empty although
//     records have been published;
//   - on MariaDB, the table is empty, and was made after reseal_state in the last
//     10 seconds. A dump then locks the table, unless it was made with
//     --skip-add-locks: stop the nodes for one that was.
//
// To give up on a restore, drop all three tables. Tables that are missing for
// [Config.RecreateAfter], with no sign of a restore, are made again.
//
// So is a SQLite file. One that is replaced by a rename is opened again once it has
// not changed for a second, and the old file's logs are renamed to
// PATH.replaced-TIME-wal and -shm. For that, all of the sql.DB's connections must be
// idle at some moment. A copy over a file that is open corrupts it, as SQLite warns,
// and goes unnoticed: use the shell's .restore command. A symbolic link is followed
// once, at New. If only the logs are deleted, calls fail likewise until the Store has
// saved what its open connections still see, and has opened the file again.
//
// # Failover
//
// A poll gives up after 3 seconds. After any timeout the Store tries all idle
// connections of the sql.DB at once, and closes those that do not answer within a
// second or are read-only.
//
// # Clean-up
//
// Unless [Config.DisableCleanup] is set, a Store deletes records and sessions, in
// chunks, once they are past the tolerance by both its own clock and the
// database's. A record also stays until a later one is older than the tolerance,
// since followers look for the newest row. Nodes need no leader for this. They
// cannot deadlock with each other's clean-up or with Save, unless MariaDB logs
// statements; the loser then tries again.
//
// # Errors
//
// Every call ends with its context. Whatever the context, a read gives up after
// 10 seconds and a transaction after 30. A write that fails may have been stored
// all the same, and is safe to repeat.
//
// An error from connecting gives the reason in this package's words, without
// host, user or database: in a mistyped connection string, any of them may hold
// part of the password. [database/sql.DB.Ping] gives the driver's own words.
//
// # Limits
//
// A cluster publishes one batch at a time, so its rate is bounded by the
// database's commit time plus a few round trips; a batch holds up to
// [store.MaxBatch] records. Only expiry and the disk bound the tables. A session
// holds up to [store.MaxSealed] bytes, for which MariaDB's max_allowed_packet
// must be 8 MiB or more; its default is 16 MiB.
//
// docs/sharing.md has the measured delays and sizes.
package sqlstore
