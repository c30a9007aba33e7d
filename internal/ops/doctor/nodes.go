package doctor

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/version"
	"github.com/paxoscommit/paxoscommit/internal/base/wrongport"
	"github.com/paxoscommit/paxoscommit/internal/ops/inspect"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	maxSkew = time.Second
	// maxLag is how far forgetting may fall behind the retention without a warning. The global
	// watermark rises in jumps, and this allows for several of them.
	maxLag = 5 * time.Minute
)

func (d *diagnosis) checkNodes() {
	for _, n := range d.overview.Nodes {
		about := d.about("node", n.Name)
		if d.overview.Status.Obstacle == status.NoCluster && (n.Reason == nodeinfo.OnlyJoins || strings.Contains(n.Reason, nodeinfo.NotFormed)) {
			continue // it runs, and checkMajority says what it waits for
		}
		if !n.Up {
			d.checkDownNode(about, n)
			continue
		}
		if n.WaitingForMajority {
			about.fail("it takes no votes, since it has not heard from a majority since it started",
				"start the other nodes; if they are up, its log says why it cannot reach them")
		}
		if n.Copying {
			about.warn("it is copying the records of earlier epochs", "wait, and keep removed nodes running meanwhile")
		}
		if n.Refusing != "" && n.Refusing != wire.RefusedDisk.String() { // the disk has its own check
			about.fail("it takes no new transactions: "+n.Refusing, n.Fix)
		}
		if !slices.ContainsFunc(d.nodes, func(m machine) bool { return m.name == n.Name }) {
			about.fail(fmt.Sprintf("it is up, but gave no health check within %v", nodeTimeout), "check again; if that repeats, read its log")
		}
		about.okIfNoFinding("up at " + n.Address)
	}
}

func (d *diagnosis) checkDownNode(about heading, n inspect.Node) {
	peers := d.peersThat(n, func(p nodeinfo.Peer) bool { return p.Connected && p.Unreachable != "" })
	switch {
	case n.Reason == status.NoAddress:
		about.fail("it is a member, and is not checked: "+n.Reason, "add it to [[nodes]] in this file, as it is in the nodes' own")
	case n.Reason == status.NotListening && peers != "":
		about.fail("it runs, but not at "+n.Address+": it has connected to nodes that cannot dial it, "+peers,
			"make listen in its file agree with its address in [[nodes]]")
	default:
		about.fail(fmt.Sprintf("it is down at %s, so it is not checked: %s", n.Address, n.Reason), fixForDownNode(n))
	}
}

// fixForDownNode chooses advice by the text of the reason. It cannot match on errors, because
// some reasons arrive from the node as text.
func fixForDownNode(n inspect.Node) string {
	says := func(phrases ...string) bool {
		return slices.ContainsFunc(phrases, func(p string) bool { return strings.Contains(n.Reason, p) })
	}
	switch {
	case n.Reason == status.NotListening:
		return fmt.Sprintf("start it on its host: pcnode serve --config %s.toml. If it stops again, its log says why", n.Name)
	case n.Reason == status.WrongToken:
		return "copy the token, and the admin key if this file names one, from the cluster's own directory"
	case n.Reason == nodeinfo.OnlyJoins:
		return "see that its file lists the members' addresses, and that it can reach them; its log says why it cannot"
	case says(nodeinfo.Mistaken):
		return "make [[nodes]], the node key and the CA the same for every node, and restart those whose files you change"
	case says(nodeinfo.NotFormed):
		return "start every node: a cluster forms once all have met"
	case says(string(wrongport.Node)):
		return "in this file, give it the address that its own file has; its http and gossip ports are for other uses"
	case says("speaks TLS", "speak TLS", "plain text is refused"):
		return "set ca_file and cert_file both here and on the nodes, or in neither place"
	case says("no such host"):
		return "correct its host in this file, or give that name an address"
	case says("expired"):
		return "check the clocks; if they are right, replace the certificate: see `pcnode rotate --help`"
	case says("certificate", "TLS", "tls:"):
		return "see that ca_file and cert_file here and on the node come from one CA, and that the node's certificate names this host"
	case says("its store", "belongs to cluster"):
		return "bring its own store back, or see `pcnode member replace --help`"
	default:
		return "see that its process runs and is not stopped, that the address in this file is its own, and that the network lets this machine through"
	}
}

func (d *diagnosis) checkMembership() {
	s := d.overview.Status
	d.checkMajority()
	d.checkBlockedResources()
	if s.Changing {
		d.about("membership", theCluster).warn(fmt.Sprintf("the change to epoch %d has not been seen to end", s.Epoch),
			"keep removed nodes running, and run the `pcnode member` command again")
	}
	for _, o := range s.Outsiders {
		about := d.about("membership", o.Name)
		switch o.State {
		case status.Waiting:
			about.warn("it runs, and is not a member yet", "run `pcnode member add` or `pcnode member replace`")
		case status.Removed:
			about.warn("it has been removed, and still runs", "stop it once `pcnode member list` shows that the change has ended")
		default:
			about.warn("this file lists it, and it is no member", "take it out of this file, or start it with --join and run `pcnode member add`")
		}
	}
}

// answering returns the nodes that have told their version and their time.
func (d *diagnosis) answering() []inspect.Node {
	return slices.DeleteFunc(slices.Clone(d.overview.Nodes), func(n inspect.Node) bool { return n.Version == "" })
}

func (d *diagnosis) checkVersions() {
	var versions groups[string]
	for _, n := range d.answering() {
		versions.add(n.Version, n.Name)
	}
	if len(versions) == 0 {
		return
	}
	versions.add(version.String(), here)
	about := d.about("version", theCluster)
	if len(versions) > 1 {
		about.warn("the versions differ: "+versions.String(), "unless an upgrade is under way, install one version everywhere, restarting one node at a time")
	}
	about.okIfNoFinding(version.String() + " on this machine and the nodes that are up")
}

// checkClocks measures against the nodes' median, which is the cluster's time, and
// reports only what the round trips cannot account for.
func (d *diagnosis) checkClocks() {
	clocks := d.answering()
	if len(clocks) == 0 {
		return
	}
	byClock := func(a, b inspect.Node) int { return cmp.Compare(a.ClockAhead, b.ClockAhead) }
	median := slices.SortedFunc(slices.Values(clocks), byClock)[len(clocks)/2]
	var worst time.Duration
	warnings := d.Warnings
	// The offsets are measured from this machine's clock, so its own is zero.
	for _, n := range append(clocks, inspect.Node{Node: status.Node{Name: here}}) {
		if n.Name == median.Name {
			continue
		}
		offset := n.ClockAhead - median.ClockAhead
		way := "ahead of"
		if offset < 0 {
			way = "behind"
		}
		skew := offset.Abs()
		margin := n.ClockError + median.ClockError
		worst = max(worst, skew+margin)
		if skew-margin > maxSkew {
			d.about("clock", n.Name).warn(
				fmt.Sprintf("its clock is %v %s the nodes' median, give or take %v", skew.Round(time.Millisecond), way, margin.Round(time.Millisecond)),
				"synchronise the clocks, with NTP for example; outcomes do not depend on them, but deadlines, forgetting and certificates do")
		}
	}
	if d.Warnings == warnings {
		d.about("clock", theCluster).okIfNoFinding(fmt.Sprintf("the clocks are within %v of the nodes' median", worst.Round(time.Millisecond)))
	}
}

func (d *diagnosis) checkTransactions() {
	doubts := d.overview.Doubts
	about := d.about("transactions", theCluster)
	switch {
	case len(doubts.Transactions) > 0:
		oldest := doubts.Transactions[0]
		about.warn(fmt.Sprintf("at least %d in doubt; the oldest, %s, has waited %v for %s",
			doubts.Total, oldest.ID, (time.Duration(oldest.AgeMs)*time.Millisecond).Round(time.Second), strings.Join(oldest.WaitsFor, ", and for ")),
			"`pcnode tx list` says what each waits for")
	case doubts.Complete:
		about.okIfNoFinding("nothing is in doubt")
	default:
		about.warn("what is in doubt cannot be told, since "+doubts.Gaps[0], "fix that, and run `pcnode tx list`")
	}
}

func (d *diagnosis) checkForgetting() {
	s := d.overview.Status
	about := d.about("forgetting", theCluster)
	if s.ForgottenBefore == nil {
		return
	}
	lag := time.Duration(s.ForgettingLag) * time.Second
	message := fmt.Sprintf("it lags the retention by %v", lag)
	if lag > maxLag {
		about.warn(message+", so the stores grow", "it needs every member: start or replace any that is down, and correct any clock that is behind")
	}
	about.okIfNoFinding(message)
}
