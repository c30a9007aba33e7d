//go:build !linux

package badgerdb

// pageOutTables does nothing here: the kernel reclaims old tables' memory when it
// needs it.
func pageOutTables(string) {}

// keepLogPagesSmall does nothing here: only Linux caches a file in large folios.
func (*DB) keepLogPagesSmall() {}
