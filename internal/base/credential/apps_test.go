package credential

import (
	"encoding/hex"
	"fmt"
	"net/http"
	"reflect"
	"strings"
	"testing"
)

func TestListsMergeAlikeInAnyOrder(t *testing.T) {
	entries := []App{
		{Name: "shop", Issued: 1, Key: []byte("old")},
		{Name: "shop", Issued: 2, Changed: 9, Key: []byte("new")},
		{Name: "shop", Issued: 2, Changed: 3, Revoked: true},
		{Name: "pay", Issued: 1, Resources: []string{"a"}},
		{Name: "pay", Issued: 1, Resources: []string{"b"}},
	}
	want := Apps{entries[4], entries[2]}
	var permute func(merged Apps, left []App)
	permute = func(merged Apps, left []App) {
		if len(left) == 0 && !reflect.DeepEqual(merged, want) {
			t.Fatalf("got %+v", merged)
		}
		for i := range left {
			next, _ := merged.Merge(left[i : i+1])
			permute(next, append(append([]App{}, left[:i]...), left[i+1:]...))
		}
	}
	permute(nil, entries)
	if _, news := want.Merge(entries); len(news) > 0 {
		t.Errorf("%+v counts as news", news)
	}
}

func TestAFullListStillTakesARevocation(t *testing.T) {
	var apps Apps
	for i := range maxApps {
		apps, _ = apps.Merge([]App{{Name: fmt.Sprint("app", i)}})
	}
	if err := apps.CheckRoom(App{Name: "another"}); !strings.Contains(fmt.Sprint(err), "limit of 1000") {
		t.Errorf("one more gives %v", err)
	}
	if err := apps.CheckRoom(App{Name: "app1", Resources: make([]string, maxAppResources+1)}); !strings.Contains(fmt.Sprint(err), "4096") {
		t.Errorf("too many resources give %v", err)
	}
	for _, entry := range []App{{Name: "app1"}, {Name: "app1", Revoked: true}, {Name: SharedToken, Revoked: true}} {
		if err := apps.CheckRoom(entry); err != nil {
			t.Errorf("%+v gives %v", entry, err)
		}
	}
}

func TestOnlyTheTokenItselfIsABearer(t *testing.T) {
	token := NewAppToken("my_shop")
	name, key := ReadAppToken([]byte(token))
	keys := Fixed(Application, []byte("shared")).Keyring
	keys.SetApps(Apps{{Name: name, Key: key}})
	for bearer, want := range map[string]string{
		token: "application my_shop", "shared": "the shared token", string(key): "", hex.EncodeToString(key): "", NewAppToken(name): "",
	} {
		who, ok := keys.Bearer(&http.Request{Header: http.Header{"Authorization": {"Bearer " + bearer}}})
		if ok != (want != "") || (ok && who.String() != want) {
			t.Errorf("%q proves %v, %v", bearer, who, ok)
		}
	}
	if !LooksSecret(token) {
		t.Error("an error would quote the token")
	}
}
