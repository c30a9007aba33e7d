// Package e2e holds the tests that run the whole product: real nodes, real
// applications and two PostgreSQL servers, each a process that can be killed.
package e2e
