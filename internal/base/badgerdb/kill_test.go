package badgerdb

import (
	"bufio"
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

const (
	dirEnv     = "BADGERDB_TEST_WRITER_DIR"
	firstEnv   = "BADGERDB_TEST_WRITER_FIRST"
	batchParts = 4
)

func TestMain(m *testing.M) {
	if dir := os.Getenv(dirEnv); dir != "" {
		first, _ := strconv.Atoi(os.Getenv(firstEnv))
		fmt.Fprintln(os.Stderr, writeUntilKilled(dir, first))
		os.Exit(1)
	}
	blockSize = 4 << 10 // tables that are small enough to damage at every byte must have several blocks
	m.Run()
}

// part returns one entry of a batch. The sizes soon rotate the log.
func part(batch, i int) (key, value []byte) {
	size := 20 << 10
	if i == 0 && batch%8 == 0 {
		size = 150 << 10
	}
	return fmt.Appendf(nil, "%08d/%d", batch, i), bytes.Repeat([]byte{byte(batch + i)}, size)
}

// writeUntilKilled prints a line as it starts, and each batch's number once it is
// committed. Without a parent, it dies of the broken pipe.
func writeUntilKilled(dir string, batch int) error {
	fmt.Println("opening")
	db, err := Open(dir)
	for ; err == nil; batch++ {
		var b Batch
		for i := range batchParts {
			b.Put(part(batch, i))
		}
		if err = db.Commit(&b); err == nil {
			_, err = fmt.Println(batch)
		}
	}
	return err
}

// killWriter returns how many batches the writer had acknowledged.
func killWriter(t *testing.T, dir string, first, after int, pause time.Duration) (acknowledged int) {
	self, err := os.Executable()
	check(t, err)
	cmd := exec.Command(self)
	cmd.Env, cmd.Stderr = append(os.Environ(), dirEnv+"="+dir, firstEnv+"="+strconv.Itoa(first)), os.Stderr
	out, err := cmd.StdoutPipe()
	check(t, err)
	check(t, cmd.Start())
	acknowledged = -1 // for the first line
	for lines := bufio.NewScanner(out); lines.Scan(); {
		if acknowledged++; acknowledged == after {
			time.AfterFunc(pause, func() { _ = cmd.Process.Kill() })
		}
	}
	if err := cmd.Wait(); acknowledged < after || cmd.ProcessState.Exited() {
		t.Fatalf("the writer ended by itself after %d batches: %v", acknowledged, err)
	}
	return acknowledged
}

func long(t *testing.T) {
	testenv.RequireLong(t)
}

func seeded(t *testing.T) *rand.Rand {
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	return rand.New(rand.NewPCG(seed, 0))
}

func wantBatches(t *testing.T, dir string, batches int) {
	t.Helper()
	db, entries := open(t, dir), 0
	check(t, db.Scan(nil, func(key, value []byte) error {
		wantKey, wantValue := part(entries/batchParts, entries%batchParts)
		if entries++; !bytes.Equal(key, wantKey) || !bytes.Equal(value, wantValue) {
			return fmt.Errorf("found %s with %d bytes, want %s with its own value", key, len(value), wantKey)
		}
		return nil
	}))
	if entries != batches*batchParts && entries != (batches+1)*batchParts {
		t.Fatalf("%d entries after %d acknowledged batches of %d", entries, batches, batchParts)
	}
	check(t, db.Close())
}

func TestAKillLosesNoAcknowledgedBatchAndSplitsNone(t *testing.T) {
	rng, dir, batches := seeded(t), t.TempDir(), 0
	for range 4 {
		// The second writer opens what the first left, with no clean close between.
		for range 2 {
			batches += killWriter(t, dir, batches, 10+rng.IntN(30), time.Duration(rng.IntN(3000))*time.Microsecond)
		}
		wantBatches(t, dir, batches)
	}
}

func TestAKillWhileOpeningNeedsNoHelp(t *testing.T) { killWhileOpening(t, 5) }

func TestLongAKillWhileOpeningNeedsNoHelp(t *testing.T) {
	long(t)
	killWhileOpening(t, 150)
}

func killWhileOpening(t *testing.T, rounds int) {
	rng, start := seeded(t), time.Now()
	check(t, open(t, t.TempDir()).Close())
	opening := int64(time.Since(start))
	for range rounds {
		// Kills in the first creation, and then in the replay of a log.
		dir, batches := t.TempDir(), 0
		for _, after := range []int{0, 0, 1, 0, 0} {
			batches += killWriter(t, dir, batches, after, time.Duration(rng.Int64N(opening)))
		}
		wantBatches(t, dir, batches)
		check(t, os.RemoveAll(dir))
	}
}
