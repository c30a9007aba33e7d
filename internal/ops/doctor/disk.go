package doctor

import (
	"fmt"
	"time"
)

const (
	// slowSync is far beyond any solid-state disk, and a commit takes at least one.
	slowSync = 50 * time.Millisecond
	// spareRoom is how far above a node's own limit the warning begins.
	spareRoom = 1 << 30
)

func (v *visit) checkDisks() {
	for _, m := range v.nodes {
		d, about := m.Disk, v.about("disk", m.name)
		if d.Error != "" {
			about.fail(d.Error, "look for errors of the disk in that machine's kernel log; if it is failing, see `pcnode member replace --help`")
			continue
		}
		room := fmt.Sprintf("%s are free, and it needs %s", size(d.Free), size(d.Needed))
		const makeRoom = "free space on the disk of its data_dir, or enlarge it; delete nothing inside that directory"
		if d.Free < d.Needed {
			about.fail(room+", so it refuses new transactions", makeRoom)
		} else if d.Free < d.Needed+spareRoom {
			about.warn(room+" to take new transactions", makeRoom)
		}
		sync := fmt.Sprintf("a sync takes %v", d.Sync.Round(10*time.Microsecond))
		if d.Sync > slowSync {
			about.warn(sync+", and each commit through this node waits for one", "move its data_dir to a faster disk, or other writers off this one")
		}
		about.otherwise(sync + ", and " + size(d.Free) + " are free")
	}
}

func size(bytes int64) string {
	if bytes < 1<<30 {
		return fmt.Sprintf("%d MiB", bytes>>20)
	}
	return fmt.Sprintf("%.1f GiB", float64(bytes)/(1<<30))
}
