// Package chaos tries to break the product, in three layers: an exhaustive search
// of small models, a deterministic simulation of a whole cluster, and faults on
// real processes.
package chaos
