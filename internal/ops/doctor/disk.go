package doctor

import (
	"fmt"
	"time"
)

const (
	// slowSync is far longer than a sync takes on any solid-state disk. Every commit waits
	// for at least one sync.
	slowSync = 50 * time.Millisecond
	// spareSpace is how far above a node's own limit the warning begins.
	spareSpace = 1 << 30
)

func (d *diagnosis) checkDisks() {
	for _, m := range d.nodes {
		disk := m.Disk
		about := d.about("disk", m.name)
		if disk.Error != "" {
			about.fail(disk.Error, "look for errors of the disk in that machine's kernel log; if it is failing, see `pcnode member replace --help`")
			continue
		}
		space := fmt.Sprintf("%s are free, and it needs %s", size(disk.Free), size(disk.Needed))
		const fix = "free space on the disk of its data_dir, or enlarge it; delete nothing inside that directory"
		if disk.Free < disk.Needed {
			about.fail(space+", so it refuses new transactions", fix)
		} else if disk.Free < disk.Needed+spareSpace {
			about.warn(space+" to take new transactions", fix)
		}
		sync := fmt.Sprintf("a sync takes %v", disk.Sync.Round(10*time.Microsecond))
		if disk.Sync > slowSync {
			about.warn(sync+", and each commit through this node waits for one", "move its data_dir to a faster disk, or other writers off this one")
		}
		about.okIfNoFinding(sync + ", and " + size(disk.Free) + " are free")
	}
}

func size(bytes int64) string {
	if bytes < 1<<30 {
		return fmt.Sprintf("%d MiB", bytes>>20)
	}
	return fmt.Sprintf("%.1f GiB", float64(bytes)/(1<<30))
}
