package report

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/paxoscommit/paxoscommit/bench/internal/driver"
)

const countingNote = `The paper, for N = %d branches and F = %d: 2PC takes 3N-1 messages and N+1 forced writes, and
Paxos Commit (N+1)(F+3)-4 and N+F+1. The counts are the servers' own, and differ from it:
- Messages are those that the servers received and sent, with heartbeats and acknowledgements.
  All of a transaction's votes share one. The paper counts one for each, and counts the
  messages that prepare and commit a branch, which here are the resource's own.
- Forced writes are the records that a reply waited for. Concurrent transactions share a sync.
- The paper's forced writes include N prepares. The resources' writes are not counted here.
`

// Text returns the report as tables.
func (r *Report) Text() string {
	var b strings.Builder
	fmt.Fprintf(&b, "%s.\nMedians of %s of %g s, with the range in brackets. Every audit passed.\n", r.caption(), plural(r.Rounds, "round"), r.DurationS)
	r.table(&b, "tx/s\t\tp50 ms\t\tp99 ms\tp99.9 ms", speed)
	r.table(&b, "against\ttx/s\t\tp50\t", ratios)
	r.table(&b, "commits\ttries after a deadlock", retries)
	r.table(&b, "aborted\tunknown\tnever started", failures)
	r.table(&b, "tx/s before\twhile dead\tafter\tbranches locked throughout", r.outage)
	r.table(&b, "tenth\ttx/s\tagainst the first\tdisk bytes/tx", tenths)
	r.table(&b, "peak MiB of each server", peaks)
	b.WriteString("\nFor each transaction:")
	r.table(&b, "messages\t(paper)\tforced writes\t(paper)\tsyncs\tdisk bytes\tdriver µs\tservers µs\tpeak MiB", costs)
	fmt.Fprintf(&b, "\n"+countingNote, r.Branches, r.Nodes/2)
	if slices.ContainsFunc(r.Results, func(row *Row) bool { return row.kind == driver.Etcd }) {
		b.WriteString("- etcd does not count the messages between its members, and its decisions are never removed.\n")
	}
	b.WriteString("CPU time and disk bytes are summed over the servers; peak memory is the largest one's.\n")
	for _, w := range r.Warnings {
		fmt.Fprintf(&b, "\nWarning: %s\n", w)
	}
	return b.String()
}

func (r *Report) caption() string {
	parts := []string{"Workload " + r.Workload, fmt.Sprint(r.Branches, " branches"), plural(r.Nodes, "node")}
	if r.Accounts > 0 {
		parts = append(parts, fmt.Sprint(r.Accounts, " shared accounts"))
	}
	if r.Rate > 0 {
		parts = append(parts, fmt.Sprintf("an open loop at %g tx/s", r.Rate))
	}
	if r.DelayMs > 0 {
		parts = append(parts, fmt.Sprintf("%g ms more a round trip", r.DelayMs))
	}
	return strings.Join(parts, ", ") + "; the processes share " + plural(r.CPUs, "CPU")
}

func plural(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return strconv.Itoa(n) + " " + noun
}

// table writes the lines that the rows have, and nothing if they have none.
func (r *Report) table(b *strings.Builder, heading string, lines func(*Row) []string) {
	var body, aligned strings.Builder
	for _, row := range r.Results {
		for _, line := range lines(row) {
			fmt.Fprintf(&body, "%s\t%d\t%s\n", row.Protocol, row.Clients, line)
		}
	}
	if body.Len() == 0 {
		return
	}
	w := tabwriter.NewWriter(&aligned, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "\nprotocol\tclients\t%s\n%s", heading, body.String())
	w.Flush()
	for line := range strings.Lines(aligned.String()) {
		b.WriteString(strings.TrimRight(line, " \n") + "\n")
	}
}

func cells(texts ...string) string { return strings.Join(texts, "\t") }

// number keeps three significant digits, and never has an exponent.
func number(v float64) string {
	decimals := 0
	for limit := 100.0; v < limit && v > 0 && decimals < 6; limit /= 10 {
		decimals++
	}
	return strconv.FormatFloat(v, 'f', decimals, 64)
}

func span(low, high float64) string {
	if low == high {
		return ""
	}
	return "[" + number(low) + "-" + number(high) + "]"
}

func speed(row *Row) []string {
	return []string{cells(number(row.TPS), span(row.Min.TPS, row.Max.TPS),
		number(row.P50Ms), span(row.Min.P50Ms, row.Max.P50Ms), number(row.P99Ms), number(row.P999Ms))}
}

func ratios(row *Row) (lines []string) {
	for _, name := range row.baselines() {
		if x, ok := row.Against[name]; ok {
			lines = append(lines, cells(name, number(x.TPS.Median)+"x", span(x.TPS.Min, x.TPS.Max), number(x.P50.Median)+"x", span(x.P50.Min, x.P50.Max)))
		}
	}
	return lines
}

func retries(row *Row) []string {
	if row.Retries == 0 {
		return nil
	}
	return []string{fmt.Sprintf("%d\t%d", row.Committed, row.Retries)}
}

func failures(row *Row) []string {
	if row.Aborted+row.Unknown+row.Unstarted == 0 {
		return nil
	}
	return []string{fmt.Sprintf("%d\t%d\t%d", row.Aborted, row.Unknown, row.Unstarted)}
}

func (r *Report) outage(row *Row) []string {
	o := row.Kill
	if o == nil {
		return nil
	}
	held := strconv.Itoa(o.BranchesHeld)
	if r.Workload == "null" {
		held = "null has no locks"
	}
	return []string{cells(number(o.TPSBefore), number(o.TPSDuring), number(o.TPSAfter), held)}
}

func tenths(row *Row) (lines []string) {
	if s := row.Steady; s != nil {
		for i, tps := range s.TPS {
			lines = append(lines, cells(strconv.Itoa(i+1), number(tps), number(ratio(tps, s.TPS[0]))+"x", number(s.DiskBytes[i])))
		}
	}
	return lines
}

func peaks(row *Row) []string {
	if row.Steady == nil || len(row.Steady.PeakRSSMiB) == 0 {
		return nil
	}
	return []string{strings.Trim(fmt.Sprint(row.Steady.PeakRSSMiB), "[]")}
}

func costs(row *Row) []string {
	messages, writes := "", ""
	if p := row.Paper; p != nil {
		messages, writes = fmt.Sprintf("(%d)", p.Messages), fmt.Sprintf("(%d)", p.ForcedWrites)
	}
	// A dash stands for no server, or for a system without /proc.
	known := func(v float64) string {
		if v == 0 {
			return "-"
		}
		return number(v)
	}
	return []string{cells(number(row.Messages), messages, number(row.Records), writes, number(row.Syncs),
		known(row.DiskBytes), number(row.DriverCPUUs), known(row.ServerCPUUs), known(row.PeakRSSMiB))}
}
