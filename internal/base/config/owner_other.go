//go:build !unix

package config

import "os"

func giveTo(os.FileInfo, string) {}
