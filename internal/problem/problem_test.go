package problem

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

// Many clients write the whole body before they read anything.
func TestRefusalReachesAClientThatIsStillSending(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		Refuse(w, r, FromBodyError(&http.MaxBytesError{Limit: 1}))
	}))
	defer server.Close()
	body := make([]byte, 16<<20) // More than the sockets' buffers hold.
	for _, connection := range []string{"close", "keep-alive"} {
		conn, err := net.Dial("tcp", server.Listener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		if _, err := fmt.Fprintf(conn, "POST / HTTP/1.1\r\nHost: x\r\nConnection: %s\r\nContent-Length: %d\r\n\r\n%s", connection, len(body), body); err != nil {
			t.Fatalf("with Connection: %s: %v", connection, err)
		}
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		if err != nil {
			t.Fatal(err)
		}
		if text, err := io.ReadAll(response.Body); err != nil || Parse(response.StatusCode, text).Code != "body-too-large" {
			t.Errorf("with Connection: %s, got %s, %v", connection, text, err)
		}
	}
}

func TestEveryProblemHasAnErrorMember(t *testing.T) {
	for kind, p := range map[string]*Problem{
		"invalid_request_error": New(400, "bad-key", "Why."), "idempotency_error": New(425, "in-flight", "Why."), "api_error": New(500, "in-doubt", "Why."),
	} {
		want := fmt.Sprintf(`"code":%q,"detail":"Why.","error":{"type":%q,"code":%[1]q,"message":"Why."}}`, p.Code, kind)
		if got := string(p.JSON()); !strings.Contains(got, want) {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
