package browser

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

var shots = flag.String("screenshots", "", "write screenshots to this `directory`")

// The stages are one visit, and each begins where the last ended.
func TestStatusPage(t *testing.T) {
	browser := startChromium(t)
	c := startCluster(t)
	page := browser.open(t, c.origin+"/")
	stage := func(name string, run func(t *testing.T, p tab)) {
		if !t.Run(name, func(t *testing.T) { run(t, page.in(t)) }) {
			t.FailNow()
		}
	}

	t.Run("statuses and headers", c.checkRoutes)

	stage("no data without the token", func(_ *testing.T, p tab) {
		p.shows("#sign-in", "token")
		p.enter("not the token")
		p.shows("#refusal", "not this cluster's token")
		p.holdsNoData()
		p.keep("sign-in", desktop, "light")
		p.enter(c.token + " ")
		p.shows("#verdict", "The cluster can commit")
		p.shows("#verdict", "3 of 3 nodes")
	})

	stage("full disks stop commits", func(t *testing.T, p tab) {
		c.pretendFree(t, 1<<20, "n1", "n2")
		p.shows("#verdict", "The cluster cannot commit: no majority takes new transactions (n1, n2: its disk is nearly full)")
		p.keep("full-disks", desktop, "light")
		p.keep("full-disks-phone", phone, "light")
		p.resize(desktop, 800)
		c.pretendFree(t, 0, "n1", "n2")
		p.shows("#verdict", "The cluster can commit")
	})

	var stopTraffic func()
	stage("live throughput and latency", func(_ *testing.T, p tab) {
		p.shows("#committed", "0")
		p.keep("idle", desktop, "light")
		stopTraffic = c.startTraffic()
		p.seesCommits()
		p.await("a line is drawn", func() bool {
			return evaluate[bool](p, `document.querySelector("#throughput .plot .line.solid").getBBox().height > 0`)
		})
		linger(14 * time.Second)
	})

	stage("a frozen node does not freeze the page", func(_ *testing.T, p tab) {
		c.Node(2).Freeze()
		p.shows(row("n3"), "down")
		p.seesAnswers(1)
		c.Node(2).Thaw()
		p.shows("#verdict", "3 of 3 nodes")
	})

	var committed string
	stage("what is in doubt, and its grid", func(t *testing.T, p tab) {
		committed = c.interrupt(t, "billing", bank.AfterDecision, func() { c.failBilling("the ledger is read-only") })
		p.shows(row(committed), "billing")
		p.shows("#verdict", "The cluster can commit, but not in billing")
		p.focus(row(committed) + " a")
		p.pressEnter()
		p.shows("#transaction .summary", committed)
		p.shows("#transaction .summary", "committed")
		accepted := regexp.MustCompile(`prepared ballot (0|\d+\.\d+\.\d+)`) // the application's, or a recovery's
		for branch, title := range map[string]string{".1": "orders branch 1", ".2": "billing branch 2"} {
			p.shows(row(committed+branch), title)
			p.await("a majority has accepted its vote", func() bool { return len(accepted.FindAllString(p.text(row(committed+branch)), -1)) >= 2 })
		}
	})

	stage("markup in an error is text", func(t *testing.T, p tab) {
		const markup = `<img src=x onerror=document.body.remove()><script>document.body.remove()</script>`
		c.failBilling(markup)
		p.shows(row("billing"), markup)
		p.focus("#wanted")
		p.enter("<img src=x>")
		p.shows("#transaction", "neither a transaction's id nor")
		if n := evaluate[int](p, `document.querySelectorAll("main img, main script").length`); n != 0 {
			t.Errorf("the markup made %d elements", n)
		}
		c.failBilling("the ledger is read-only")
	})

	stage("a search by xid", func(t *testing.T, p tab) {
		undecided := c.interrupt(t, "stock", bank.BeforeVotes, func() { <-c.ctx.Done() })
		p.enter(undecided + ".1")
		p.shows("#transaction .summary", undecided)
		p.await("it waits for its application", func() bool {
			// On a starved machine the nodes may take the application for dead.
			return strings.Contains(p.text(row(undecided)), "pending its application") || strings.Contains(p.text("#transaction .summary"), "aborted")
		})
		p.keep("pending", desktop, "light")
		p.enter(committed)
		p.shows("#transaction .summary", committed)
	})

	stage("a refresh keeps the focus", func(t *testing.T, p tab) {
		link := row(committed) + " a"
		p.focus(link)
		before := p.text(row(committed))
		p.await("the age changes", func() bool { return p.text(row(committed)) != before })
		if !evaluate[bool](p, `document.activeElement.matches(%q)`, link) {
			t.Error("the link has lost the focus")
		}
		evaluate[any](p, `document.activeElement.blur()`)
	})

	stage("a killed node is down, and commits go on", func(t *testing.T, p tab) {
		linger(12 * time.Second)
		c.Node(2).Kill()
		p.shows(row("n3"), "down")
		p.shows("#verdict", "The cluster can commit")
		p.shows("#verdict", "2 of 3 nodes")
		p.shows(".grid thead", "n3 no answer")
		p.seesAnswers(4)
		p.seesCommits()
		linger(16 * time.Second)
		for _, scheme := range []string{"light", "dark"} {
			p.keep("desktop-"+scheme, desktop, scheme)
			p.keep("phone-"+scheme, phone, scheme)
		}
		p.resize(phone, 800)
		if width := evaluate[int](p, `document.documentElement.scrollWidth`); width > phone {
			t.Errorf("on a phone of %d pixels the page is %d wide", phone, width)
		}
	})

	stage("without its node the page is stale, and then resumes", func(t *testing.T, p tab) {
		stopTraffic()
		c.Node(0).Freeze()
		p.shows("#stale", "n1, which serves this page, does not answer")
		c.Node(0).Thaw()
		p.await("the warning goes", func() bool { return p.text("#stale") == "" })

		c.Node(0).Kill()
		p.shows("#stale", "n1, which serves this page, does not answer")
		p.keep("stale", desktop, "light")
		c.Node(1).Kill()
		must(t, c.Restart(0))
		p.shows("#verdict", "The cluster cannot commit")
		p.keep("no-majority", desktop, "dark")
		must(t, c.Start(pcnodetest.Context(t)))
		p.shows("#verdict", "3 of 3 nodes")
		p.await("the warning goes", func() bool { return p.text("#stale") == "" })
	})

	stage("a reload keeps the token, and signing out drops it", func(_ *testing.T, p tab) {
		evaluate[any](p, `window.before = true`)
		p.do("Page.reload", object{})
		p.await("the page has loaded again", func() bool { return !evaluate[bool](p, `"before" in window`) })
		p.shows("#transaction .summary", committed)
		p.focus("#sign-out")
		p.pressEnter()
		p.shows("#sign-in", "token")
		p.holdsNoData()
	})

	stage("every request stayed with the node, and nothing went wrong", func(t *testing.T, _ tab) {
		requests := eventsOf[struct{ Request struct{ URL string } }](t, browser, "Network.requestWillBeSent")
		if len(requests) == 0 {
			t.Error("no request was seen")
		}
		for _, r := range requests {
			if url := r.Request.URL; !strings.HasPrefix(url, c.origin+"/") || strings.Contains(url, c.token) {
				t.Errorf("the page asked for %s", url)
			}
		}
		for _, method := range []string{"Runtime.exceptionThrown", "Runtime.consoleAPICalled"} {
			for _, event := range eventsOf[object](t, browser, method) {
				t.Errorf("%s: %v", method, event)
			}
		}
		// Chromium itself logs the requests for data that the stages above made fail.
		for _, e := range eventsOf[struct {
			Entry struct{ Source, Level, Text, URL string }
		}](t, browser, "Log.entryAdded") {
			route, _, _ := strings.Cut(strings.TrimPrefix(e.Entry.URL, c.origin), "?")
			if e.Entry.Level != "verbose" && (e.Entry.Source != "network" || !slices.Contains([]string{"/ui/overview", "/ui/transaction"}, route)) {
				t.Errorf("the console says %+v", e.Entry)
			}
		}
	})
}

// row selects what is about a node, a resource, a branch or a transaction.
func row(key string) string { return fmt.Sprintf("[data-key=%q]", key) }

func (p tab) holdsNoData() {
	p.t.Helper()
	if text := evaluate[string](p, `document.documentElement.textContent`); strings.Contains(text, "n1") || strings.Contains(text, "orders") {
		p.t.Errorf("the page holds data: %s", text)
	}
	if !evaluate[bool](p, `sessionStorage.length + localStorage.length + document.cookie.length === 0`) {
		p.t.Error("the browser has stored something")
	}
}

// seesCommits waits for a rate of commits, and their latency.
func (p tab) seesCommits() {
	p.t.Helper()
	p.await("commits are seen", func() bool {
		rate, _ := strconv.ParseFloat(strings.ReplaceAll(p.text("#committed"), ",", ""), 64)
		return rate > 0 && strings.HasSuffix(p.text("#p50_ms"), "s") && strings.HasSuffix(p.text("#p99_ms"), "s")
	})
}

// seesAnswers waits until so many more have been shown. Rates remember four.
func (p tab) seesAnswers(n int) {
	p.t.Helper()
	for range n {
		before := p.text("#source")
		p.await("a new answer is shown", func() bool { return p.text("#source") != before && p.text("#stale") == "" })
	}
}

// linger gives the charts of a screenshot something to show.
func linger(d time.Duration) {
	if *shots != "" {
		time.Sleep(d)
	}
}

func (p tab) keep(name string, width int, scheme string) {
	p.t.Helper()
	if *shots != "" {
		must(p.t, os.WriteFile(filepath.Join(*shots, name+".png"), p.screenshot(width, scheme), 0o644))
	}
}
