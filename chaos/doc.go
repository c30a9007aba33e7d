// Package chaos tries to break the product, in three layers:
//
//   - [Check] visits every state of small models of the protocol (`pcnode check`).
//   - [Simulate] runs whole clusters on virtual time, with every fault drawn from a
//     seed, so that a failure can be replayed exactly (`pcnode chaos sim`).
//   - [Run] makes bank transfers through faults on real processes, and then compares
//     the resources with what the applications were told (`pcnode chaos`).
package chaos
