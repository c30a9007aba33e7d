package badgerdb

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// An image is the files of a directory.
type image map[string][]byte

// snapshot keeps little of the zeros that end a sparse file.
func snapshot(t *testing.T, dir string) image {
	files, err := os.ReadDir(dir)
	check(t, err)
	im := make(image)
	for _, file := range files {
		data, err := os.ReadFile(filepath.Join(dir, file.Name()))
		check(t, err)
		if len(data) >= 1<<20 {
			data = data[:len(bytes.TrimRight(data[:1<<16], "\x00"))+8]
		}
		im[file.Name()] = data
	}
	return im
}

func (im image) write(t *testing.T, dir string) {
	check(t, os.RemoveAll(dir))
	check(t, os.Mkdir(dir, 0o700))
	for name, data := range im {
		check(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
}

// images returns a closed database, and one killed while a log was being made into a
// table, each with the entries that it acknowledged.
func images(t *testing.T) (closed, killed image, closedHas, killedHas []string) {
	dir := t.TempDir()
	var entries []string
	write := func(batches, size int) *DB {
		db := open(t, dir)
		for range batches {
			var b Batch
			key, value := fmt.Sprintf("k%04d", len(entries)), strings.Repeat("v", size)
			entries = append(entries, key+"="+value)
			b.Put([]byte(key), []byte(value))
			b.Delete([]byte("j"))
			check(t, db.Commit(&b))
		}
		return db
	}
	check(t, write(6, 1500).Close())
	check(t, write(3, 10).Close())
	closed, closedHas = snapshot(t, dir), slices.Clone(entries)
	db := write(4, 10)
	killed = snapshot(t, dir)
	check(t, db.Close())
	write(4, 10)
	later := snapshot(t, dir)
	killed["00002.mem"], killed[ackFile] = later["00001.mem"], later[ackFile]
	return closed, killed, closedHas, entries
}

// refusedOrIntact reports whether dir, which holds the image, was refused.
func refusedOrIntact(t *testing.T, dir string, im image, entries []string, harm string) bool {
	db, err := Open(dir)
	if err == nil {
		if wantEntries(t, db, "", entries...); t.Failed() {
			t.Fatalf("%s: opened without all that was acknowledged", harm)
		}
		check(t, db.Close())
		return false
	}
	if !errors.Is(err, ErrDamaged) {
		t.Fatalf("%s: %v", harm, err)
	}
	if !maps.EqualFunc(snapshot(t, dir), im, bytes.Equal) {
		t.Fatalf("%s: the refusal changed the files", harm)
	}
	return true
}

func TestDamageIsRefusedOrHarmless(t *testing.T) {
	damageEachFile(t, func(rng *rand.Rand, size int) []int {
		// Headers and footers hold the lengths that badger trusts.
		offsets := []int{0, 4 + rng.IntN(4), size - 1 - rng.IntN(4), size - 1 - rng.IntN(min(size, 16))}
		return append(offsets, rng.Perm(size)[:min(size, 16)]...)
	})
}

func TestLongDamageIsRefusedOrHarmless(t *testing.T) {
	long(t)
	damageEachFile(t, (*rand.Rand).Perm)
}

func damageEachFile(t *testing.T, offsets func(rng *rand.Rand, size int) []int) {
	rng, dir := seeded(t), t.TempDir()
	closed, killed, closedHas, killedHas := images(t)
	for i, sound := range []image{closed, killed} {
		entries := [][]string{closedHas, killedHas}[i]
		if sound.write(t, dir); refusedOrIntact(t, dir, sound, entries, "no harm") {
			t.Fatal("a sound database was refused")
		}
		for _, name := range slices.Sorted(maps.Keys(sound)) {
			im, data := maps.Clone(sound), sound[name]
			delete(im, name)
			im.write(t, dir)
			matters := strings.HasSuffix(name, ".sst") || strings.HasSuffix(name, ".mem") || name == "MANIFEST" || name == ackFile
			if refusedOrIntact(t, dir, im, entries, name+" removed") != matters {
				t.Fatalf("%s removed: want refused to be %v", name, matters)
			}
			if !matters {
				im[name] = bytes.Repeat([]byte{0xff}, len(data))
				im.write(t, dir)
				refusedOrIntact(t, dir, im, entries, name+" overwritten")
				continue
			}
			refused := true
			for _, at := range offsets(rng, len(data)) {
				flipped, zeroed := bytes.Clone(data), bytes.Clone(data)
				flipped[at] ^= 1 << rng.IntN(8)
				clear(zeroed[at:min(at+512, len(data))])
				for harm, harmed := range map[string][]byte{"flipped": flipped, "zeroed": zeroed, "cut": data[:at]} {
					if im[name] = harmed; refused {
						check(t, os.WriteFile(filepath.Join(dir, name), harmed, 0o600))
					} else {
						im.write(t, dir)
					}
					refused = refusedOrIntact(t, dir, im, entries, fmt.Sprintf("%s %s at %d", name, harm, at))
				}
			}
		}
	}
}

// A power cut leaves ACKNOWLEDGED behind the log, and may tear the write that was in flight.
func TestAPowerCutRaisesNoAlarm(t *testing.T) {
	rng, dir := seeded(t), t.TempDir()
	db := open(t, dir)
	oldAck := snapshot(t, dir)[ackFile]
	put(t, db, "a")
	synced := snapshot(t, dir)
	put(t, db, "b", "c", "d")
	inFlight := snapshot(t, dir)["00001.mem"]
	start := len(bytes.TrimRight(synced["00001.mem"], "\x00")) + crc32.Size
	for _, ack := range [][]byte{oldAck, synced[ackFile], oldAck, synced[ackFile]} {
		im, torn := maps.Clone(synced), bytes.Clone(inFlight)
		at := start + rng.IntN(len(torn)-start-32)
		clear(torn[at : at+16])
		im["00001.mem"], im[ackFile] = torn, ack
		after := t.TempDir()
		if im.write(t, after); refusedOrIntact(t, after, im, []string{"a=A"}, "a power cut") {
			t.Fatalf("refused a log torn at %d", at)
		}
	}
}

func TestANewerFormatIsNotCalledDamage(t *testing.T) {
	dir, ack := t.TempDir(), []byte{ackFormat + 1, 7}
	image{ackFile: binary.BigEndian.AppendUint32(ack, crc32.Checksum(ack, castagnoli))}.write(t, dir)
	if _, err := Open(dir); !errors.Is(err, ErrNewerFormat) || errors.Is(err, ErrDamaged) {
		t.Errorf("got %v", err)
	}
}

// Once compacted, the last write would otherwise look lost.
func TestALastWriteThatOnlyDeletesIsRemembered(t *testing.T) {
	dir := t.TempDir()
	db := open(t, dir)
	put(t, db, "a", "b")
	var b Batch
	b.Delete([]byte("b"))
	check(t, db.Commit(&b))
	check(t, db.Close())
	compact(t, dir)
	wantEntries(t, open(t, dir), "", "a=A")
}
