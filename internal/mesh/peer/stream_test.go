package peer

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestAStreamGivesOnlyWholeSignedFramesInOrder(t *testing.T) {
	b := New(Options{Region: "b", Secrets: []string{"secret"}})
	HandleStream(b, "words", func(_ context.Context, _ string, words []string, send func([]byte) error) error {
		for _, word := range words {
			if err := send([]byte(word)); err != nil {
				return err
			}
		}
		return errors.New("no more words")
	})
	size := headerSize + len("one") + len(authenticate(nil))
	for name, c := range map[string]struct {
		change func(answer []byte) []byte
		want   []string
		cause  string
	}{
		"as sent":      {func(b []byte) []byte { return b }, []string{"one", "two"}, "no more words"},
		"cut short":    {func(b []byte) []byte { return b[:2*size-1] }, []string{"one"}, "cut short"},
		"ended early":  {func(b []byte) []byte { return b[:size] }, []string{"one"}, "has ended"},
		"changed":      {func(b []byte) []byte { return bytes.Replace(b, []byte("two"), []byte("six"), 1) }, []string{"one"}, "damaged"},
		"with a gap":   {func(b []byte) []byte { return b[size:] }, nil, "damaged"},
		"another page": {func([]byte) []byte { return []byte("<html>") }, nil, "larger than"},
	} {
		t.Run(name, func(t *testing.T) {
			proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				answer := deadlineRecorder{httptest.NewRecorder()}
				b.ServeHTTP(answer, r)
				w.Header().Set("Content-Type", streamType)
				_, _ = w.Write(c.change(answer.Body.Bytes()))
			}))
			defer proxy.Close()
			a := New(Options{Region: "a", Secrets: []string{"secret"}, Agents: map[string]string{"b": proxy.URL}})
			defer a.Close()
			var got []string
			err := Follow(t.Context(), a, "b", "words", []string{"one", "two"}, func(frame []byte) error {
				got = append(got, string(frame))
				return nil
			})
			if !slices.Equal(got, c.want) || !strings.Contains(err.Error(), c.cause) {
				t.Errorf("got %q and %v", got, err)
			}
		})
	}
}

type deadlineRecorder struct{ *httptest.ResponseRecorder }

func (deadlineRecorder) SetWriteDeadline(time.Time) error { return nil }
