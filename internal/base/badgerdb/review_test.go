package badgerdb

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"
)

const badgerModule = "github.com/dgraph-io/badger/v4"

// reviewedBadger is the version of badger whose source was last checked against every one
// of the assumptions below. It is written as `go list -m` prints it, so a replacement
// follows after "=>".
const reviewedBadger = badgerModule + " v4.9.6"

// assumptions are what this package relies on and badger does not promise. The other tests
// cover many of them, but only for the data and the faults that they happen to produce.
var assumptions = []struct {
	ours   string // the code in this package that relies on it
	theirs string // where to check it in badger's source
	claim  string
}{
	{
		"log.go (logHeaderSize, readLog)",
		"memtable.go (logFile.bootstrap), value.go (vlogHeaderSize)",
		"A log starts with 20 bytes: a big-endian key id of 8, which is zero without encryption, and a nonce of 12.",
	},
	{
		"log.go (peekEntry)",
		"memtable.go (logFile.encodeEntry), structs.go (header.Encode), value.go (safeRead.Entry)",
		"An entry is two bytes of flags; the key's length, the value's length and an expiry, as uvarints; " +
			"the key, of at most 65,536 bytes; the value; and a big-endian CRC-32C of all that.",
	},
	{
		"log.go (endsVersion, readLog)",
		"txn.go (Txn.commitAndSend), value.go (bitFinTxn), y/y.go (KeyWithTs, ParseTs)",
		"A transaction's last entry, and no other, has bit 7 of its first byte set. Its key ends in the version.",
	},
	{
		"inspect.go (readLogs, repair)",
		"memtable.go (DB.openMemTables, memTable.UpdateSkipList, logFile.iterate)",
		"Open replays the logs in the order of their numbers, and applies exactly the complete transactions " +
			"before each log's first bad entry. It accepts a log that was truncated after a transaction.",
	},
	{
		"inspect.go (readLogs), badgerdb.go (DB.write)",
		"db.go (DB.ensureRoomForWrite, DB.writeToLSM, DB.flushMemtable), memtable.go (memTable.SyncWAL)",
		"A transaction lies within one log, which is synced before the commit returns. Logs become tables " +
			"oldest first, and a log is deleted only after its table is in the MANIFEST.",
	},
	{
		"inspect.go (inspect), badgerdb.go (DB.write)",
		"txn.go (oracle.newCommitTs, oracle.readTs), db.go (Open, DB.MaxVersion)",
		"Versions start at 1, and each commit takes the next. Badger commits nothing of its own, and " +
			"after Open it goes on from the highest version in any table or log.",
	},
	{
		"batch.go (Batch.apply), table.go (verifyTable)",
		"table/builder.go (Builder.addHelper), levels.go (levelsController.subcompact)",
		"A table's MaxVersion is the highest version of its entries. A compaction keeps the newest entry " +
			"of each key, with its version, unless that entry is a deletion.",
	},
	{
		"inspect.go (list), space.go (usedSpace), advice_linux.go (mappings), newlog.go",
		"memtable.go (DB.mtFilePath, DB.newMemTable), table/table.go (IDToFilename, CreateTable)",
		"Logs are named %05d.mem with consecutive numbers, and tables NUMBER.sst. Both are mapped into " +
			"memory. With the MANIFEST they hold all of the data.",
	},
	{
		"inspect.go (list, repair), batch.go (maxValue), badgerdb.go (settings)",
		"structs.go (Entry.skipVlogAndSetThreshold), value.go (valueLog.open, initVlogThreshold), " +
			"discard.go (InitDiscardStats), key_registry.go (OpenKeyRegistry), options.go (DefaultOptions)",
		"A value shorter than ValueThreshold never goes into the value log, and by default the threshold " +
			"is fixed. NUMBER.vlog, DISCARD and KEYREGISTRY can then be deleted, and Open creates them again.",
	},
	{
		"inspect.go (inspect, readManifest, readTables)",
		"manifest.go (ReplayManifestFile), levels.go (revertToManifest), db.go (Open)",
		"ReplayManifestFile changes nothing, and lists the tables that Open would use. Any other table " +
			"can be deleted. A new database gets its MANIFEST before its first log.",
	},
	{
		"table.go (openTable, verifyTable)",
		"table/table.go (OpenInMemoryTable, Table.initIndex, Table.block, Table.VerifyChecksum)",
		"OpenInMemoryTable reads a table file's bytes without writing to them, and verifies the index. " +
			"With OnBlockRead every block is verified. Damage gives an error or a panic, and never ends the process.",
	},
	{
		"table.go (verifyRange), read.go (DB.Get, walk)",
		"table/iterator.go (Iterator.next, Iterator.prev, Iterator.seekForPrev), level_handler.go (levelHandler.get), " +
			"iterator.go (Iterator.parseItem), y/y.go (CompareKeys)",
		"A table's iterator stops at a bad block, and does not skip it. A reverse Seek reads what a " +
			"forward Seek to the same key reads, and the entry before that. A key's versions are " +
			"sorted newest first. Get finds a key by seeking to it, and AllVersions yields deletions too.",
	},
	{
		"watch.go (tableWatcher.advance), restorepoint.go (pinFiles)",
		"iterator.go (Txn.NewIterator), level_handler.go (levelHandler.appendIterators), " +
			"table/iterator.go (NewConcatIterator), table/table.go (Table.DecrRef)",
		"An open iterator keeps on disk every table and log that existed when it was made. It may be " +
			"closed after the database.",
	},
	{
		"restorepoint.go (restorePoint.restore)",
		"manifest.go (helpRewrite, newCreateChange)",
		"A MANIFEST is 8 bytes of header, and then sets of changes, each after its big-endian length and CRC-32C.",
	},
	{
		"newlog.go (DB.awaitRoom), badgerdb.go (settings)",
		"db.go (Open, DB.ensureRoomForWrite, DB.flushMemtable), txn.go (oracle.readTs)",
		"Open and a commit wait for badger's background work only when more than NumMemtables logs are full.",
	},
	{
		"newlog.go, badgerdb.go (DB.open)",
		"db.go (DB.ensureRoomForWrite), memtable.go (DB.openMemTables), value.go (valueLog.write)",
		"Open starts a log with the number after the highest, and a commit starts at most one. With no " +
			"value in the value log, only Open creates a file for it.",
	},
	{
		"logger.go, compaction.go",
		"levels.go (levelsController.subcompact, compactBuildTables, runCompactDef, doCompact), " +
			"db.go (DB.flushMemtable), memtable.go (DB.newMemTable), manifest.go (manifestFile.addChanges)",
		"The messages have these formats and arguments. A compaction logs each table's KeyCount before it " +
			"writes the table, ignores a failure to write it, and logs its own end. It holds no lock at those " +
			"times. It puts all its new tables in place at once, before it removes an old one.",
	},
	{
		"reclaim.go",
		"db.go (DB.Flatten), levels.go (levelsController.subcompact), txn.go (oracle.discardAtOrBelow)",
		"Flatten may run beside commits, and compacts until one level has all the tables. The last level " +
			"keeps no tombstone that is older than every open transaction.",
	},
	{
		"batch.go (fullBytes, fullEntries), badgerdb.go (memTableSize, BlockSize), space.go (MinFree, closeFree)",
		"db.go (checkAndSetOptions, arenaSize, Open), txn.go (Txn.checkSize), memtable.go (DB.openMemTable), " +
			"table/builder.go (Builder.allocate)",
		"A transaction may hold 15% of MemTableSize. A log's file has twice MemTableSize, and is replayed " +
			"into one memtable. Tables are built in a pool of eight buffers, where a block that overflows is doubled.",
	},
}

func TestThisVersionOfBadgerHasBeenReviewed(t *testing.T) {
	// A test binary's build information lists no dependencies, so the go command is asked.
	// It takes replace directives and workspaces into account.
	var stderr strings.Builder
	list := exec.CommandContext(t.Context(), "go", "list", "-f", "{{.Module}}\n{{.Dir}}", badgerModule)
	list.Stderr = &stderr
	out, err := list.Output()
	if err != nil {
		t.Fatalf("cannot tell which version of badger is in use: %v\n%s", err, &stderr)
	}
	inUse, sourceDir, _ := strings.Cut(strings.TrimSpace(string(out)), "\n")
	if inUse != reviewedBadger {
		t.Fatal(reviewInstructions(inUse, sourceDir))
	}
}

func reviewInstructions(inUse, sourceDir string) string {
	var b strings.Builder
	fmt.Fprintf(&b, `The version of badger has changed, and needs a review.

  reviewed: %s
  in use:   %s
  source:   %s

This package reads badger's private files. If it misreads them, it may refuse a sound store,
or truncate or delete writes that were acknowledged. Check each assumption in that source:
`, reviewedBadger, inUse, sourceDir)
	for i, a := range assumptions {
		fmt.Fprintf(&b, "\n%2d. %s\n    badger: %s\n    ours:   %s\n", i+1, a.claim, a.theirs, a.ours)
	}
	fmt.Fprintf(&b, `
Afterwards:

  - Where an assumption no longer holds, change our code and its entry in assumptions.
    Stores that earlier releases wrote must still open, also after a crash.
  - In internal/base/badgerdb/review_test.go, set reviewedBadger to badgerModule + %q.
  - Run PCNODE_TEST_LONG=1 go test -timeout 1h ./internal/base/badgerdb ./storage
`, strings.TrimPrefix(inUse, badgerModule))
	return b.String()
}
