package browser

import (
	"bytes"
	"encoding/json"
	"fmt"
	"image/png"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// A tab does what a reader does: it looks and types.
type tab struct {
	*chromium
	t       *testing.T
	session string
}

func (c *chromium) open(t *testing.T, url string) tab {
	var target struct{ TargetID string }
	must(t, c.call("", "Target.createTarget", object{"url": "about:blank"}, &target))
	var attached struct{ SessionID string }
	must(t, c.call("", "Target.attachToTarget", object{"targetId": target.TargetID, "flatten": true}, &attached))
	p := tab{c, t, attached.SessionID}
	for _, domain := range []string{"Runtime", "Log", "Network"} {
		p.do(domain+".enable", object{})
	}
	p.resize(desktop, 800)
	p.do("Page.navigate", object{"url": url})
	return p
}

func (p tab) in(t *testing.T) tab {
	p.t = t
	return p
}

func (p tab) do(method string, params object) {
	p.t.Helper()
	must(p.t, p.call(p.session, method, params, nil))
}

func evaluate[T any](p tab, format string, args ...any) T {
	p.t.Helper()
	var reply struct {
		Result           struct{ Value T }
		ExceptionDetails json.RawMessage
	}
	expression := fmt.Sprintf(format, args...)
	must(p.t, p.call(p.session, "Runtime.evaluate", object{"expression": expression, "returnByValue": true}, &reply))
	if reply.ExceptionDetails != nil {
		p.t.Fatalf("%s: %s", expression, reply.ExceptionDetails)
	}
	return reply.Result.Value
}

// text returns what can be seen of the first match, with single spaces between words.
func (p tab) text(selector string) string {
	p.t.Helper()
	seen := evaluate[string](p, `(e => e?.checkVisibility() ? e.innerText : "")(document.querySelector(%q))`, selector)
	return strings.Join(strings.Fields(seen), " ")
}

// await is pcnodetest.Eventually at a pace that spares the browser, and shows the page if it fails.
func (p tab) await(what string, holds func() bool) {
	p.t.Helper()
	for deadline := time.Now().Add(pcnodetest.Timeout); !holds(); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			p.t.Fatalf("waited in vain until %s. The page says:\n%s", what, p.text("body"))
		}
	}
}

func (p tab) shows(selector, phrase string) {
	p.t.Helper()
	p.await(fmt.Sprintf("%s shows %q", selector, phrase), func() bool { return strings.Contains(p.text(selector), phrase) })
}

// enter replaces the text of the field that has the focus, and presses Enter.
func (p tab) enter(text string) {
	p.t.Helper()
	evaluate[any](p, `document.activeElement.select()`)
	p.do("Input.insertText", object{"text": text})
	p.pressEnter()
}

func (p tab) pressEnter() {
	p.t.Helper()
	p.do("Input.dispatchKeyEvent", object{"type": "keyDown", "key": "Enter", "windowsVirtualKeyCode": 13, "text": "\r"})
	p.do("Input.dispatchKeyEvent", object{"type": "keyUp", "key": "Enter", "windowsVirtualKeyCode": 13})
}

func (p tab) focus(selector string) {
	p.t.Helper()
	evaluate[any](p, `document.querySelector(%q).focus()`, selector)
}

const desktop, phone = 1100, 360

func (p tab) resize(width, height int) {
	p.t.Helper()
	p.do("Emulation.setDeviceMetricsOverride", object{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false})
}

// screenshot returns the whole page as a PNG, in the light or the dark scheme.
func (p tab) screenshot(width int, scheme string) []byte {
	p.t.Helper()
	p.do("Emulation.setEmulatedMedia", object{"features": []object{{"name": "prefers-color-scheme", "value": scheme}}})
	p.resize(width, 400)
	p.resize(width, evaluate[int](p, `document.documentElement.scrollHeight`))
	var shot struct{ Data []byte }
	must(p.t, p.call(p.session, "Page.captureScreenshot", object{}, &shot))
	// Chromium favours speed over size.
	picture, err := png.Decode(bytes.NewReader(shot.Data))
	must(p.t, err)
	var smaller bytes.Buffer
	must(p.t, (&png.Encoder{CompressionLevel: png.BestCompression}).Encode(&smaller, picture))
	return smaller.Bytes()
}
