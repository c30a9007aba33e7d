// Package compat holds the tests that keep the promises made to earlier releases. They
// build each release from git history, run it beside this build, and compare their APIs.
package compat
