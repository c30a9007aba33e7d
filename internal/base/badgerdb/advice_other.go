//go:build !linux

package badgerdb

// reclaimTableMemory does nothing here: the kernel reclaims old tables' memory
// when it needs it.
func reclaimTableMemory(string, <-chan struct{}) {}

// keepLogPagesSmall does nothing here: only Linux caches a file in large folios.
func (*DB) keepLogPagesSmall() {}
