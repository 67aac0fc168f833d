package requestkey

import (
	"encoding/base64"
	"encoding/json"
	"net/http"
	"regexp"
	"time"

	"github.com/idemesh/idemesh/internal/problem"
)

// errCredentialExpires is no 4xx: the fault is the server's, and the key may have run while the token had longer to live.
var errCredentialExpires = problem.New(http.StatusNotImplemented, "credential-expires",
	"This token expires before its idempotency key would, and a retry with a renewed one would run again. This request did not run. "+
		"The server must identify callers with gateway.auth and tenant.header, or in Go with Options.Tenant, and not by tenant.credential.")

// jwt captures the claims of a signed token. Its header, as any JSON object in base64, starts with e.
var jwt = regexp.MustCompile(`\be[\w-]+=*\.([\w-]+)=*\.`)

// expiresWithin reports whether a credential holds a JWT with less than ttl to live.
// It verifies nothing: a forged expiry only has its own request refused.
func expiresWithin(credential string, ttl time.Duration) bool {
	token := jwt.FindStringSubmatch(credential)
	if token == nil {
		return false
	}
	var claims struct {
		Expiry *float64 `json:"exp"`
	}
	text, err := base64.RawURLEncoding.DecodeString(token[1])
	if err != nil || json.Unmarshal(text, &claims) != nil || claims.Expiry == nil {
		return false
	}
	return *claims.Expiry < float64(time.Now().Unix())+ttl.Seconds()
}
