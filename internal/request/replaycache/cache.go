// Package replaycache keeps completed rows in Redis, to spare Postgres their replays.
//
// Redis is trusted with bytes, never with the truth. Capture announces every
// change to a completed row, and an entry is used only if this process has been
// listening since the entry was read and has heard nothing against it. So an
// entry that could not be deleted, or that comes back from a snapshot, is harmless.
package replaycache

import (
	"context"
	"crypto/cipher"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"
	"golang.org/x/sync/singleflight"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
)

const (
	// callTimeout bounds each call to Redis, and pauseAfterFailure is how long it is left alone after a failure.
	callTimeout       = 100 * time.Millisecond
	pauseAfterFailure = time.Second
	maxBody           = 256 << 10
)

// Options are a Cache's parts.
type Options struct {
	Settings config.Cache
	// Secret encrypts the entries.
	Secret string
	Store  *ledger.Store
	// Read is the authority.
	Read    func(context.Context, keytable.Key) (*claim.Row, error)
	Metrics *Metrics
	Tracer  trace.Tracer
	Logger  *slog.Logger
}

// Cache is safe for concurrent use. It misses until Run is listening.
type Cache struct {
	Options
	cipher      cipher.AEAD
	redis       *redis.Client
	news        news
	reads       singleflight.Group
	pausedUntil atomic.Pointer[time.Time]
}

// New does not wait for Redis.
func New(opts Options) (*Cache, error) {
	settings, err := redis.ParseURL(opts.Settings.Redis)
	if err != nil {
		return nil, errors.New("cache.redis must be a URL such as redis://127.0.0.1:6379/0") // The parser's error can quote a password.
	}
	aead, err := newCipher(opts.Secret)
	if err != nil {
		return nil, err
	}
	settings.ContextTimeoutEnabled, settings.MaxRetries, settings.DialerRetries = true, -1, 1
	settings.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	// An entry is written soon after its row is read, and lives for at most the TTL.
	return &Cache{Options: opts, cipher: aead, redis: redis.NewClient(settings), news: news{keep: opts.Settings.TTL + time.Minute}}, nil
}

// Close drops the connections to Redis.
func (c *Cache) Close() { _ = c.redis.Close() }

// Lookup returns the key's row, or nil. Concurrent calls for one key share one
// lookup and its row, which they must not change.
func (c *Cache) Lookup(ctx context.Context, key keytable.Key) (*claim.Row, error) {
	row, err, _ := c.reads.Do(string(key), func() (any, error) {
		if row := c.get(ctx, key); row != nil {
			return row, nil
		}
		began := time.Now()
		row, err := c.Read(ctx, key)
		if err == nil && row != nil {
			c.put(ctx, row, time.Since(began))
		}
		return row, err
	})
	return row.(*claim.Row), err
}

func (c *Cache) get(ctx context.Context, key keytable.Key) (row *claim.Row) {
	ctx, span := c.Tracer.Start(ctx, "cache.deduplication.lookup")
	defer span.End()
	var entry []byte
	result := miss
	err := c.call(ctx, func(ctx context.Context) (err error) {
		entry, err = c.redis.Get(ctx, c.name(key)).Bytes()
		return err
	})
	switch {
	case errors.Is(err, redis.Nil):
	case err != nil:
		result = unavailable
	default:
		if row = c.decode(entry); row != nil && row.Key == key && c.news.stillCurrent(row) {
			result = hit
		} else {
			row = nil
			_ = c.call(ctx, func(ctx context.Context) error { return c.redis.Del(ctx, c.name(key)).Err() })
		}
	}
	c.Metrics.count(result)
	span.SetAttributes(attribute.String("cache.result", result))
	return row
}

// put keeps only what is final: a failure may yield to another region's success, and a 202 to its final answer.
func (c *Cache) put(ctx context.Context, row *claim.Row, age time.Duration) {
	if row.State != crdt.Completed || row.Response.Status == http.StatusAccepted || len(row.Response.Body) > maxBody || !c.news.stillCurrent(row) {
		return
	}
	life := time.Duration(min(row.Expiry-row.Now, c.Settings.TTL.Microseconds())) * time.Microsecond
	if life -= rand.N(max(life/5, 1)) + age + callTimeout; life >= time.Millisecond {
		_ = c.call(ctx, func(ctx context.Context) error { return c.redis.Set(ctx, c.name(row.Key), c.encode(row), life).Err() })
	}
}

var errPaused = errors.New("redis failed a moment ago")

func (c *Cache) call(ctx context.Context, do func(context.Context) error) error {
	paused := c.pausedUntil.Load()
	if paused != nil && time.Now().Before(*paused) {
		return errPaused
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	err := do(ctx)
	if err == nil || errors.Is(err, redis.Nil) {
		c.pausedUntil.CompareAndSwap(paused, nil)
	} else if c.pausedUntil.Swap(new(time.Now().Add(pauseAfterFailure))) == nil {
		c.Logger.Warn("the cache does not answer; replays come from Postgres", "error", err)
	}
	return err
}

// name keeps apart the regions that share a Redis.
func (c *Cache) name(key keytable.Key) string {
	sum := sha256.Sum256([]byte(key))
	return "idemesh:4:" + c.Store.Identity(key.Label()).Instance + ":" + hex.EncodeToString(sum[:])
}
