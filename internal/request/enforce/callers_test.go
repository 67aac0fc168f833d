package enforce_test

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
)

func TestTokenThatExpiresBeforeItsKeyIsRefused(t *testing.T) {
	byCredential := func(c *config.Config) { c.Gateway.Tenant = config.Tenant{Credential: "Authorization"} }
	throughBoth(t, byCredential, func(t *testing.T, w *world) {
		expiring := func(in time.Duration) string {
			return fmt.Sprintf(`{"sub": "alice", "exp": %d.5}`, time.Now().Add(in).Unix())
		}
		for i, c := range []struct{ path, scheme, claims, want string }{
			{"/pay/", "Bearer ", expiring(5 * time.Minute), "501 credential-expires"},
			{"/pay/", "", expiring(23 * time.Hour), "501 credential-expires"},
			{"/pay/", "Token token=", expiring(-time.Hour), "501 credential-expires"},
			{"/pay/", "Bearer ", expiring(25 * time.Hour), "201"},
			{"/pay/", "Bearer ", `{"exp": 1e30}`, "201"},
			{"/pay/", "Bearer ", `{"sub": "alice"}`, "201"},
			{"/pay/", "Bearer ", "an API key with two dots", "201"},
			{"/brief/", "Bearer ", expiring(time.Hour), "201"},
		} {
			token := c.scheme + "eyJhbGciOiJIUzI1NiJ9." + base64.RawURLEncoding.EncodeToString([]byte(c.claims)) + ".c2lnbmVk"
			q := request{Key: fmt.Sprint("k", i), Path: c.path, Header: http.Header{"Authorization": {token}}}
			if a := q.Expect(t, w.A, c.want); a.Status != http.StatusCreated {
				contains(t, a.Body, "gateway.auth")
				equal(t, "runs", w.app.Count(q.Key), 0)
			}
		}
	})
}

func TestParametersOfAKeyAreIgnored(t *testing.T) {
	throughBoth(t, nil, func(t *testing.T, w *world) {
		request{Key: `"abc";v=1`}.Expect(t, w.A, "201")
		for _, same := range []string{"abc", `"abc"`, `"abc"; a;b="x,\"y";c=?0;d=:aGk=:;e=-1.5;f=to/ken`} {
			request{Key: same}.Expect(t, w.A, "201 replayed")
		}
		for _, bad := range []string{`"abc";`, `"abc";V=1`, `"abc";v=1, "def"`, `"abc" ;v=1`, `"abc""def"`, `"abc";v=@`, `"abc";v=%`} {
			request{Key: bad}.Expect(t, w.A, "400 bad-key")
		}
		// Keys like this one have been stored whole.
		request{Key: "abc;v=1"}.Expect(t, w.A, "201")
	})
}
