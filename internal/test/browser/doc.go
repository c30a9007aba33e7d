// Package browser tests the status page in headless Chromium, against real nodes.
package browser
