package node

import (
	"log/slog"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A leader sends phase 1a without writing its ballot down. If it dies then, only the boot
// count keeps its next start from proposing another value under the same ballot.
func TestNoBallotIsUsedAgainAfterARestart(t *testing.T) {
	cfg := Config{Name: "n1", DataDir: t.TempDir(), Peers: []Peer{{Name: "n1"}}, Log: slog.New(slog.DiscardHandler)}
	startMs := time.Now().UnixMilli()
	usedAt := make(map[ballot.Ballot]int)
	for start := 1; start <= 3; start++ {
		bal := firstBallot(t, cfg, startMs)
		if earlier, used := usedAt[bal]; used {
			t.Fatalf("ballot %v was used at start %d and again at start %d", bal, earlier, start)
		}
		usedAt[bal] = start
	}
}

// firstBallot opens a node, has it begin a recovery, and returns the ballot that it would
// send. It closes the store before the node's own acceptor has heard of that ballot.
func firstBallot(t *testing.T, cfg Config, startMs int64) ballot.Ballot {
	t.Helper()
	n, err := open(cfg)
	if err != nil {
		t.Fatal(err)
	}
	defer func() {
		if err := n.store.Close(); err != nil {
			t.Error(err)
		}
	}()
	tx := wire.TxID{Cluster: n.replica.Members().Cluster, Epoch: 1, StartMs: startMs, TimeoutMs: 600_000, Caller: wire.CallerSDK, Initiator: 1}
	n.replica.Step(replica.Party{Initiator: tx.Initiator}, wire.Recover{Tx: tx})
	out, err := n.replica.Ready()
	if err != nil {
		t.Fatal(err)
	}
	for _, s := range out.Sends {
		if m, ok := s.Message.(wire.Phase1a); ok {
			return m.Bal
		}
	}
	t.Fatalf("the node began no recovery: %+v", out.Sends)
	return ballot.Ballot{}
}
