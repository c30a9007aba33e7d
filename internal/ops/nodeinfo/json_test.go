package nodeinfo

import (
	"bytes"
	"encoding/json"
	"reflect"
	"testing"
)

// Nodes and tools of other versions send and expect these keys. If a test here fails after
// a field was renamed, in whichever package, give the field a tag with its old key. Change
// the literals only to add a key.
const (
	txJSON     = `{"Cluster": 1, "StartMs": 2, "Initiator": 3, "Counter": 4, "TimeoutMs": 5, "Epoch": 6, "Caller": 1}`
	ballotJSON = `{"Round": 7, "Epoch": 6, "Node": 2, "Boot": 8}`
	originJSON = `{"Term": 9, "Position": 10}`
	branchJSON = `{"Branch": 1, "Resource": "orders", "Store": 11, "Serial": 12, "Origin": ` + originJSON + `}`
	caseJSON   = `{"Resource": "orders", "Tx": ` + txJSON + `, "Kind": 1}`
	faultJSON  = `{"What": "fsync is off", "Mend": "turn it on"}`
	probeJSON  = `{"Done": true, "Age": 30, "Fault": ` + faultJSON + `, "Answered": true}`

	histogramJSON = `{"buckets": [1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1], "sum_seconds": 1.5}`

	questionJSON = `{"Doubts": 50, "Tx": ` + txJSON + `, "LockWaits": true, "Probe": true}`
	partyJSON    = `{"Tx": ` + txJSON + `, "Resource": "orders", "Session": "pid 7"}`

	replyJSON = `{
		"Version": "v1", "WallMs": 13,
		"Totals": {"committed": 14, "aborted": 15, "unknown": 16, "commit": ` + histogramJSON + `, "sync": ` + histogramJSON + `},
		"Sweeps": [{
			"Resource": "orders", "Listed": true, "Error": "refused", "FinishError": "denied", "Probe": ` + probeJSON + `,
			"Store": 11, "Complete": true, "Age": 17, "Held": [1]
		}],
		"Capacity": {"Refusing": 3, "ClusterMs": 31}, "Disk": ` + probeJSON + `,
		"InDoubt": 18,
		"Doubts": [{
			"Tx": ` + txJSON + `, "Outcome": 1, "Age": 19, "Waiting": ["orders"], "Cases": [` + caseJSON + `],
			"Forgotten": true, "Recovering": true, "Unfinished": [` + branchJSON + `]
		}],
		"Dossier": {
			"Report": {
				"Tx": ` + txJSON + `, "Epoch": 6, "MBal": ` + ballotJSON + `,
				"Accepted": [{
					"Bal": ` + ballotJSON + `,
					"Vote": {"Instance": 1, "Value": 1, "Roster": [` + branchJSON + `], "Origin": ` + originJSON + `}
				}],
				"Decision": {"Outcome": 1, "Roster": [` + branchJSON + `]},
				"Finished": [1]
			},
			"Serves": true, "Forgotten": true, "Recovering": true, "Cases": [` + caseJSON + `],
			"Heard": {"Outcome": 1, "Roster": [` + branchJSON + `]}
		},
		"Outside": true,
		"LockWaits": [{
			"Resource": "orders", "Looked": true, "Age": 23,
			"Links": [{"Waiter": ` + partyJSON + `, "Holder": ` + partyJSON + `, "Resource": "orders"}], "Error": "denied"
		}]
	}`

	healthCheckJSON = `{
		"Resources": {"orders": {
			"Store": 11,
			"Faults": [` + faultJSON + `],
			"Account": {"User": "node", "Limit": ` + faultJSON + `, "Blocking": true, "Roles": ["app"], "Identifier": "node"},
			"Term": 9,
			"Advice": {
				"Warnings": [` + faultJSON + `],
				"Pool": {"Pooler": "db:6432", "Database": "shop", "User": "node", "Shared": true, "Dedicated": true}
			}
		}},
		"Disk": {"Free": 20, "Needed": 21, "Sync": 22, "Error": "read-only"},
		"Exposed": ["token"], "Fault": "unreadable",
		"Expiry": "2030-01-02T03:04:05Z", "AuthorityExpiry": "2040-01-02T03:04:05Z",
		"FileFault": "n1.toml:3: not valid TOML", "NeedRestart": ["listen"],
		"Retiring": [{"Resource": "orders", "Removed": true, "Why": "it cannot be listed", "Error": "refused"}],
		"Peers": [{"Name": "n2", "Connected": true, "Gossips": true, "Unreachable": "refused"}]
	}`
)

func TestNoJSONKeyChanges(t *testing.T) {
	for literal, message := range map[string]any{questionJSON: new(Question), replyJSON: new(Reply), healthCheckJSON: new(HealthCheck)} {
		v := reflect.ValueOf(message).Elem()
		t.Run(v.Type().Name(), func(t *testing.T) {
			if err := json.Unmarshal([]byte(literal), message); err != nil {
				t.Fatal(err)
			}
			checkEveryFieldIsSet(t, v.Type().Name(), v)
			checkEncoding(t, message, literal)
		})
	}
}

func TestOnlyOptionalKeysAreLeftOut(t *testing.T) {
	checkEncoding(t, Question{}, `{"Doubts": 0}`)
	checkEncoding(t, Sweep{}, `{"Resource": "", "Listed": false, "Store": 0, "Complete": false, "Age": 0}`)
}

func TestNoTopicChanges(t *testing.T) {
	if TopicInspect != "inspect" || TopicHealthCheck != "checkup" {
		t.Errorf("the topics are %q and %q", TopicInspect, TopicHealthCheck)
	}
}

// checkEncoding compares bytes, since decoding alone would overlook a change of case.
func checkEncoding(t *testing.T, message any, literal string) {
	t.Helper()
	var want bytes.Buffer
	if err := json.Compact(&want, []byte(literal)); err != nil {
		t.Fatal(err)
	}
	if got, err := json.Marshal(message); err != nil || string(got) != want.String() {
		t.Errorf("got\n%s (%v), want\n%s", got, err, &want)
	}
}

// checkEveryFieldIsSet finds the fields that a literal does not reach, so that a field
// which is added later has its key pinned too.
func checkEveryFieldIsSet(t *testing.T, path string, v reflect.Value) {
	t.Helper()
	if v.IsZero() {
		t.Errorf("%s is not set: its key has changed, or the literal lacks it", path)
		return
	}
	switch v.Kind() {
	case reflect.Pointer:
		checkEveryFieldIsSet(t, path, v.Elem())
	case reflect.Slice, reflect.Map:
		for _, item := range v.Seq2() {
			checkEveryFieldIsSet(t, path+"[]", item)
		}
	case reflect.Struct:
		for field, value := range v.Fields() {
			if field.IsExported() {
				checkEveryFieldIsSet(t, path+"."+field.Name, value)
			}
		}
	default:
	}
}
