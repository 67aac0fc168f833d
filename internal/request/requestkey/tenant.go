package requestkey

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"log/slog"
	"net/http"

	"github.com/idemesh/idemesh/internal/config"
)

// TenantOf returns what reads a request's tenant, or nil if there is only one.
func TenantOf(settings config.Tenant) func(*http.Request) (string, error) {
	switch {
	case settings.Header != "":
		return TenantHeader(settings.Header)
	case settings.Credential == "":
		return nil
	}
	read := TenantHeader(settings.Credential)
	return func(r *http.Request) (string, error) {
		credential, err := read(r)
		if err == nil && credential == "" {
			err = fmt.Errorf("the %s header is empty", settings.Credential)
		}
		return hash(settings.HashKey, credential), err
	}
}

// TenantHeader reads the tenant from a header that a trusted proxy sets.
func TenantHeader(name string) func(*http.Request) (string, error) {
	return func(r *http.Request) (string, error) {
		values := r.Header.Values(name)
		if len(values) != 1 {
			return "", fmt.Errorf("send the %s header exactly once", name)
		}
		return values[0], nil
	}
}

// hash is stored as a tenant, so it must never change. The mesh's secret has no part in it, since that rotates.
func hash(key, credential string) string {
	mac := hmac.New(sha256.New, []byte("idemesh tenant"+key))
	mac.Write([]byte(credential))
	return hex.EncodeToString(mac.Sum(nil)[:16])
}

// SafeLogger returns a logger that writes keys and tenants as hashes if the tenant, which comes from the named header, is a credential.
func SafeLogger(logger *slog.Logger, tenantHeader string) *slog.Logger {
	if !config.HoldsCredentials(tenantHeader) {
		return logger
	}
	return slog.New(keyHasher{logger.Handler()})
}

type keyHasher struct{ slog.Handler }

func (h keyHasher) Handle(ctx context.Context, record slog.Record) error {
	safe := slog.NewRecord(record.Time, record.Level, record.Message, record.PC)
	for attr := range record.Attrs {
		safe.AddAttrs(hashKey(attr))
	}
	return h.Handler.Handle(ctx, safe)
}

func (h keyHasher) WithAttrs(attrs []slog.Attr) slog.Handler {
	safe := make([]slog.Attr, len(attrs))
	for i, attr := range attrs {
		safe[i] = hashKey(attr)
	}
	return keyHasher{h.Handler.WithAttrs(safe)}
}

func (h keyHasher) WithGroup(name string) slog.Handler { return keyHasher{h.Handler.WithGroup(name)} }

func hashKey(attr slog.Attr) slog.Attr {
	if attr.Key == "key" || attr.Key == "tenant" {
		return slog.String(attr.Key, "hashed:"+hash("", attr.Value.String()))
	}
	return attr
}
