package plain

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/twopc"
	"github.com/paxoscommit/paxoscommit/wire"
)

// participants are those of one transaction, all held by one application. The
// records that they ask for are the resources' own PREPARE, COMMIT and ROLLBACK.
type participants []twopc.Participant

// votedYes returns n participants whose branches are prepared.
func votedYes(n int) participants {
	all := make(participants, n)
	for i := range all {
		all[i] = twopc.NewParticipant(twopc.All(n) &^ twopc.Only(i))
		all[i].Vote(true)
	}
	return all
}

// receive takes the coordinator's message to some of them.
func (all participants) receive(m twopc.Message, to twopc.Set) {
	for i := range all {
		if to.Has(i) {
			all[i].Receive(m, 0)
		}
	}
}

// terminate runs the cooperative termination protocol: each that is uncertain asks
// its peers. It returns the outcome, which is Undecided if all are uncertain. They
// are then blocked, and only the coordinator can tell.
func (all participants) terminate() wire.Outcome {
	for i := range all {
		request := all[i].Timeout()
		for peer := range all {
			if request.To.Has(peer) {
				answer := all[peer].Receive(request.Send, twopc.Only(i))
				all[i].Receive(answer.Send, twopc.Only(peer))
			}
		}
	}
	if slices.ContainsFunc(all, func(p twopc.Participant) bool { return p.Uncertain() }) {
		return wire.Undecided
	}
	return all[0].Outcome()
}
