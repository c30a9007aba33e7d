//go:build !unix

package config

import "os"

func copyOwner(os.FileInfo, string) {}
