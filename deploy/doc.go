// Package deploy holds the files that put pcnode on machines, and their tests.
package deploy
